name: spfl
_target_: spfl.strategy.spfl.SPFLStrategy
_space_:
  train.learning_rate: {low: 0.001, high: 10}
  server.momentum: [0, 0.5, 0.8, 0.9, 0.95, 0.98]
  allocator.smoothness: [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100]
