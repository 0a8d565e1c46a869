# The groups and their default choices. Every other default is in schema.py, and a method's own
# are in its file; docs/settings.md lists them all.
defaults:
  - _self_
  - method: spfl
  - allocator: dual
  - channel: wireless
  - data: digits
  - partition: dirichlet
  - model: auto
  - task: null  # Left open, so that a regression loss can imply it.
  - experiment: null
  - size: null
