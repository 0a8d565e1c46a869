name: error_free
_target_: spfl.strategy.error_free.ErrorFreeStrategy
