# @package _global_
# The leaders at -35 dB, each also at the step that tuning gave to a method ahead of it.
defaults:
  - benchmark

channel:
  reference_gain_db: -35
sweep:
  - ["method=error_free,spfl_plus", "train.learning_rate=0.01,0.02"]
  - ["method=spfl_focus", "train.learning_rate=0.02", "method.knee=1000"]
  - ["method=spfl_focus_fade,aircomp", "train.learning_rate=0.015"]
