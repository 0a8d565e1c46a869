name: convnet
_target_: spfl.workload.models.convnet
