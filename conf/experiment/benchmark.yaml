# @package _global_
# The task of docs/benchmark.md: the paper's radio, strong label skew, and about four minutes of
# one core for each run. The step and momentum are where tuning starts.
defaults:
  - paper
  - override /model: convnet

rounds: 2000
eval_every: 80
checkpoint_every: 500
partition:
  dirichlet: 0.1
  samples_per_device: null
train:
  batch_size: 32
  learning_rate: 0.03
server:
  momentum: 0.9
  decay: 0.2
  decay_every: 1500
channel:
  placement: quantiles
tuned:
  error_free:
    bits: 8
  one_bit:
    magnitude: 0.01
sweep:
  - - "channel.reference_gain_db=-35,-45,-55"
    - "method=error_free,spfl_focus,spfl_plus,spfl,stc,rotated_dds,fedtoe,dds,one_bit"
  - - "channel.reference_gain_db=-35,-45,-55"
    - "method=spfl_focus_fade,rate_adaptive,aircomp,scheduling"
