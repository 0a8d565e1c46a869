name: rate_adaptive
_target_: spfl.strategy.rate_adaptive.RateAdaptiveStrategy
_space_:
  train.learning_rate: {low: 0.001, high: 10}
  server.momentum: [0, 0.5, 0.8, 0.9, 0.95, 0.98]
  method.silence: [0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7]
_ignores_: [allocator, quantizer]
