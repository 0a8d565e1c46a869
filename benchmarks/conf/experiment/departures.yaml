# @package _global_
# SP-FL as published, against the changes to it that a setting offers.
defaults:
  - paper

partition:
  dirichlet: 0.1
sweep:
  - ["channel.fading=independent,shared", "method=spfl"]
  - ["channel.fading=independent,shared", "method=spfl", "method.normalized=true"]
  - ["channel.fading=independent,shared", "method=spfl", "method.compensation=local", "method.normalized=true"]
  - ["channel.fading=independent,shared", "method=dds"]
  - ["method=spfl", "quantizer.range=vector"]
