# @package _global_
# Not in the paper: SP-FL+ without each of its parts, and DDS with its codec.
defaults:
  - paper

partition:
  dirichlet: 0.1
channel:
  reference_gain_db: -45
sweep:
  - ["method=spfl_plus", "allocator=dual,uniform", "seed=range(3)"]
  - ["method=spfl_plus", "method.rotation=false", "seed=range(3)"]
  - ["method=spfl_plus", "method.fewer_signs=false", "seed=range(3)"]
  - ["method=spfl_plus", "method.memory=false", "seed=range(3)"]
  - ["method=spfl_plus", "channel.reference_gain_db=-35,-45", "method.modulus_bits=0,3", "seed=range(3)"]
  - ["method=dds", "method.rotated_bits=1", "seed=range(3)"]
  - ["method=error_free", "seed=range(3)"]
