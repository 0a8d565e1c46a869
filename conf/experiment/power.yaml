# @package _global_
# Accuracy against transmit power.
defaults:
  - paper

sweep:
  - ["channel.power_dbm=-14,-4,6", "method=spfl,spfl_plus,scheduling,dds,one_bit", "seed=range(3)"]
  - ["method=error_free", "seed=range(3)"]
