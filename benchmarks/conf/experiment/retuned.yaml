# @package _global_
# The headline's cell, with every method whose tuning on one seed is in doubt there, and its rivals.
defaults:
  - paper

partition:
  dirichlet: 0.1
sweep:
  - ["method=spfl"]
  - ["method=spfl", "method.compensation=local"]
  - ["method=spfl", "method.compensation=local", "method.normalized=true"]
  - ["method=dds,scheduling,one_bit"]
