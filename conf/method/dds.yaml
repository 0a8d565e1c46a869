name: dds
_target_: spfl.strategy.dds.DDSStrategy
