# @package _global_
# SCA against the low-complexity method, at 20 and 30 devices.
defaults:
  - paper

sweep:
  - ["devices=20,30", "allocator=sca,barrier,dual", "seed=range(3)"]
  - ["devices=20,30", "method=spfl_plus,error_free,dds", "seed=range(3)"]
