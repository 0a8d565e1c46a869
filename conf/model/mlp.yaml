name: mlp
_target_: spfl.workload.models.mlp
