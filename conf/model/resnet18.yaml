name: resnet18
_target_: spfl.workload.models.resnet18
