name: dds
_target_: spfl.strategy.dds.DDSStrategy
_space_:
  train.learning_rate: {low: 0.001, high: 10}
  server.momentum: [0, 0.5, 0.8, 0.9, 0.95, 0.98]
  method.weighting: [received, devices, inverse_q]
_ignores_: [allocator]
