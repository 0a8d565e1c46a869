# @package _global_
# Every method under two strong levels of label skew.
defaults:
  - paper

sweep:
  - ["partition.dirichlet=0.1,0.01", "method=spfl,spfl_plus,error_free,scheduling,dds,one_bit", "seed=range(3)"]
