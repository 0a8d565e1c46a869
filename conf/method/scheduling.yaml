name: scheduling
_target_: spfl.strategy.scheduling.SchedulingStrategy
_space_:
  train.learning_rate: {low: 0.001, high: 10}
  server.momentum: [0, 0.5, 0.8, 0.9, 0.95, 0.98]
  method.weighting: [received, scheduled]
  method.rank_by: [gain, fade]
_ignores_: [allocator, server.max_weight]
