# @package _global_
# The paper's published setting. It gives neither the reference gain nor the number of rounds.
defaults:
  - override /data: cifar10
  - override /model: lenet

rounds: 1200
eval_every: 100
partition:
  dirichlet: 0.5
  samples_per_device: 2000
train:
  learning_rate: 0.05
  batch_size: null
server:
  max_weight: null  # The paper's literal rule: every device sends, and 1/q has no bound.
quantizer:
  bits: 3
channel:
  power_dbm: -4
  deadline_s: 0.5
  bandwidth_hz: 10_000_000
  noise_dbm_per_hz: -174
  path_loss_exponent: 3
  radius_m: 500
  reference_gain_db: -35
