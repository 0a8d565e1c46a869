# @package _global_
# Accuracy against the number of devices, each with up to 2,000 examples.
defaults:
  - paper

sweep:
  - ["devices=10,20,30", "method=spfl,spfl_plus,error_free,scheduling,dds,one_bit", "seed=range(3)"]
