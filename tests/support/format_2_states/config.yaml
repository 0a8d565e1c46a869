format_version: 2
seed: 0
devices: 2
workers: 1
channel:
  name: wireless
  power_dbm: -4.0
  deadline_s: 0.5
  bandwidth_hz: 10000000.0
  noise_dbm_per_hz: -174.0
  downlink_bps: null
  path_loss: power_law
  carrier_hz: 3500000000.0
  path_loss_exponent: 3.0
  reference_gain_db: -58.0
  radius_m: 500.0
  placement: random
  cell_file: null
  fading: independent
  distribution: rayleigh
  rician_k: 3.0
  nakagami_m: 2.0
  shadowing_db: 0.0
  antennas: 1
  doppler_hz: null
  csi_error: 0.0
  trace_file: null
  _target_: null
  args: {}
quantizer:
  bits: 3
  range: tensor
allocator:
  name: dual
  smoothness: 1.0
server:
  fraction: 1.0
  optimizer: sgd
  learning_rate: null
  momentum: 0.5
  decay: 1.0
  decay_every: 100
  timeout_s: 600.0
  connect_timeout_s: 300.0
  patience: 5
compute:
  cycles_per_example: 0.0
  cpu_hz:
  - 1000000000.0
  capacitance: 1.0e-28
out: null
rounds: 3
airtime_s: null
engine: local
eval_every: 10
eval_tail_only: false
checkpoint_every: 50
resume: false
diagnostics: false
workdir: /home/spfl
method:
  name: stc
  _target_: spfl.strategy.stc.STCStrategy
  outage: 0.3
model:
  name: mlp
  _target_: spfl.workload.models.mlp
  hidden: []
data:
  name: digits
  root: /home/spfl/data
  download: false
  image_size: null
  pixel_range: null
  _target_: null
  args: {}
  dataset: null
  partitioner: null
  input_column: null
  label_column: label
  holdout: null
  test_examples: null
partition:
  name: dirichlet
  dirichlet: 0.5
  sizes: equal
  samples_per_device: null
task:
  name: classification
  loss: null
  metrics: []
train:
  learning_rate: 0.2
  batch_size: null
  local_steps: 1
  local_epochs: null
  optimizer: sgd
  optimizer_args: {}
  proximal_mu: 0.0
  device: cpu
