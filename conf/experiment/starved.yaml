# @package _global_
# Not in the paper: SP-FL+ and its rivals under strong skew, as the channel weakens.
defaults:
  - paper

partition:
  dirichlet: 0.1
train:
  batch_size: 16
sweep:
  - ["channel.reference_gain_db=-35,-45,-50", "method=spfl_plus", "seed=range(3)"]
  - ["channel.reference_gain_db=-45", "method=scheduling,dds,one_bit", "seed=range(3)"]
  - ["method=error_free", "seed=range(3)"]
