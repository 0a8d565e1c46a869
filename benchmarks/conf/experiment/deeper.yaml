# @package _global_
# The benchmark with a residual network of ten layers, in about the same time.
defaults:
  - benchmark

rounds: 1000
eval_every: 40
model:
  name: deep_net
  _target_: deep_net.deep_net
train:
  batch_size: 16
server:
  decay_every: 750
