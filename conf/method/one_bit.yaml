name: one_bit
_target_: spfl.strategy.one_bit.OneBitStrategy
