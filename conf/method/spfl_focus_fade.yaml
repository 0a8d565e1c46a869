name: spfl_focus_fade
_target_: spfl.strategy.spfl_focus.SPFLFocusStrategy
use_fade: true
_space_:
  train.learning_rate: {low: 0.001, high: 10}
  server.momentum: [0, 0.5, 0.8, 0.9, 0.95, 0.98]
_ignores_: [allocator, quantizer]
