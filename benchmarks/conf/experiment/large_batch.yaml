# @package _global_
# The paper's headline with large batches, where the last moduli should predict the next ones best.
defaults:
  - paper

sweep:
  - ["partition.dirichlet=0.1,0.01", "method=spfl"]
  - ["partition.dirichlet=0.1,0.01", "method=spfl", "method.compensation=local"]
  - ["partition.dirichlet=0.1,0.01", "method=dds,scheduling,one_bit"]
