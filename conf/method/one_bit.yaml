name: one_bit
_target_: spfl.strategy.one_bit.OneBitStrategy
_space_:
  train.learning_rate: {low: 0.001, high: 10}
  server.momentum: [0, 0.5, 0.8, 0.9, 0.95, 0.98]
  # The step is η times method.magnitude, so tuning η covers both.
  method.combine: [mean, vote]
_ignores_: [allocator, quantizer, server.max_weight]
