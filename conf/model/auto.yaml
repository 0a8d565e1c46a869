name: auto
_target_: spfl.workload.models.auto
