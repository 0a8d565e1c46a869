# @package _global_
# The one cell of `map` where SP-FL leads DDS, with DDS held to its default weights.
defaults:
  - paper

partition:
  dirichlet: 0.1
channel:
  reference_gain_db: -45
sweep:
  - ["method=spfl"]
  - ["method=spfl", "method.compensation=local"]
  - ["method=dds", "method.weighting=received"]
