# @package _global_
data:
  name: digits
train:
  learning_rate: 0.2
