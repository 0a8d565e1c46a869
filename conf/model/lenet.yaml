name: lenet
_target_: spfl.workload.models.lenet
