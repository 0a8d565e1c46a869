# @package _global_
# The benchmark's second task: other data, a dense network, and several local steps.
defaults:
  - benchmark
  - override /data: fashion_mnist
  - override /model: mlp

rounds: 250
eval_every: 10
model:
  hidden: [64, 64]
train:
  local_steps: 5
  learning_rate: 0.03
server:
  momentum: 0.8
  decay_every: 188
tuned:
  one_bit:
    magnitude: 0.03
