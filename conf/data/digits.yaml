# @package _global_
data:
  name: digits
train:
  learning_rate: 0.2
tuned:
  one_bit:
    combine: vote
    magnitude: 0.02
