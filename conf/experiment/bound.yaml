# @package _global_
# Theorem 1 beside the true change in the loss, with IID and non-IID data.
defaults:
  - paper

diagnostics: true
sweep:
  - ["partition=iid,dirichlet", "seed=range(3)"]
