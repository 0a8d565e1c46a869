# @package _global_
# How near is each method's ĝ to the true mean gradient, without label skew and with it?
defaults:
  - paper

diagnostics: estimate
sweep:
  - ["partition.dirichlet=null,0.1", "method=spfl"]
  - ["partition.dirichlet=null,0.1", "method=spfl", "method.compensation=local,none"]
  - ["partition.dirichlet=null,0.1", "method=dds"]
