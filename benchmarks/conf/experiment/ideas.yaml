# @package _global_
# What each idea in spfl_focus adds, on a benchmark cut to a seventh of its arithmetic.
defaults:
  - benchmark

rounds: 600
eval_every: 24
eval_tail_only: true
train:
  batch_size: 16
  learning_rate: 0.02
server:
  decay_every: 450
channel:
  reference_gain_db: -55
sweep:
  - ["method=spfl_focus,error_free,spfl_plus,shrunk", "train.local_steps=1"]
  - ["method=without", "method.part=basis,forecast,lead,feedback"]
  - ["method=spfl_focus", "train.local_steps=2", "train.batch_size=8"]
