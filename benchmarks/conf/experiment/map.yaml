# @package _global_
# Where do sign reuse and the allocator pay? SP-FL without each, from IID data on.
defaults:
  - paper

sweep:
  - ["partition.dirichlet=null,0.5,0.1", "channel.reference_gain_db=-25,-35,-45", "method=spfl"]
  - ["partition.dirichlet=null,0.5,0.1", "channel.reference_gain_db=-25,-35,-45", "method=spfl", "method.compensation=local,none"]
  - ["partition.dirichlet=null,0.5,0.1", "channel.reference_gain_db=-25,-35,-45", "method=spfl", "allocator=uniform"]
  - ["partition.dirichlet=null,0.5,0.1", "channel.reference_gain_db=-25,-35,-45", "method=dds"]
