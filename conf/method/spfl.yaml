name: spfl
_target_: spfl.strategy.spfl.SPFLStrategy
