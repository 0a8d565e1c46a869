# @package _global_
# A 750th of the paper's arithmetic. He's initial weights skip LeNet's early plateau.
rounds: 200
eval_every: 40
train:
  batch_size: 16
model:
  he_init: true
data:
  test_examples: 4000
tuned:
  one_bit:
    magnitude: 0.1
