# @package _global_
# Accuracy against the bits of a modulus, at two powers.
defaults:
  - paper

sweep:
  - ["quantizer.bits=1,3,6", "channel.power_dbm=-4,6", "seed=range(3)"]
  - ["channel.power_dbm=-4,6", "method=spfl_plus", "seed=range(3)"]
