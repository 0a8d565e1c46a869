# @package _global_
# What stands in for lost moduli.
defaults:
  - paper

sweep:
  - ["method=spfl,spfl_plus,error_free,scheduling,dds,one_bit", "method.compensation=global,local,seed", "seed=range(3)"]
