# @package _global_
# Accuracy against the deadline.
defaults:
  - paper

sweep:
  - ["channel.deadline_s=0.1,0.5,2.5", "method=spfl,spfl_plus,scheduling,dds,one_bit", "seed=range(3)"]
  - ["method=error_free", "seed=range(3)"]
