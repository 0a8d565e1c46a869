# @package _global_
# Not in the paper: a search for conditions in which SP-FL leads DDS.
defaults:
  - paper

sweep:
  - ["channel.reference_gain_db=-35,-45", "method=spfl,dds", "method.compensation=global,local", "method.weighting=received,devices", "seed=range(3)"]
  - ["channel.fading=shared", "method=spfl,dds", "method.compensation=global,local", "seed=range(3)"]
  - ["train.batch_size=64", "method=spfl,dds", "method.compensation=local", "seed=range(3)"]
