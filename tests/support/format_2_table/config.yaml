format_version: 2
seed: 0
devices: 2
workers: 1
channel:
  name: ideal
  power_dbm: -4.0
  deadline_s: 0.5
  bandwidth_hz: 10000000.0
  noise_dbm_per_hz: -174.0
  downlink_bps: null
  path_loss: power_law
  carrier_hz: 3500000000.0
  path_loss_exponent: 3.0
  reference_gain_db: -35.0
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
  bits: 16
  range: tensor
allocator:
  name: dual
  smoothness: 1.0
server:
  fraction: 1.0
  optimizer: sgd
  learning_rate: null
  momentum: 0.0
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
rounds: 2
airtime_s: null
engine: local
eval_every: 10
eval_tail_only: false
checkpoint_every: 50
resume: false
diagnostics: false
workdir: /home/spfl
method:
  name: dds
  _target_: spfl.strategy.dds.DDSStrategy
  weighting: received
  rotated_bits: null
model:
  name: mlp
  _target_: spfl.workload.models.mlp
  hidden: []
data:
  name: csv
  root: /home/spfl/links.csv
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
  name: iid
  dirichlet: 0.5
  sizes: equal
  samples_per_device: null
task:
  name: regression
  loss: null
  metrics: []
train:
  learning_rate: 0.05
  batch_size: null
  local_steps: 1
  local_epochs: null
  optimizer: sgd
  optimizer_args: {}
  proximal_mu: 0.0
  device: cpu
