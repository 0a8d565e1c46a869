name: scheduling
_target_: spfl.strategy.scheduling.SchedulingStrategy
