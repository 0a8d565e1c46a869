format_version: 1
seed: 0
devices: 2
workers: null
channel:
  name: wireless
  power_dbm: -4.0
  deadline_s: 0.5
  bandwidth_hz: 10000000.0
  noise_dbm_per_hz: -174.0
  path_loss_exponent: 3.0
  reference_gain_db: -35.0
  radius_m: 500.0
  cell_file: null
  fading: independent
  distribution: rayleigh
  rician_k: 3.0
  nakagami_m: 2.0
  shadowing_db: 0.0
quantizer:
  bits: 3
  range: tensor
allocator:
  name: dual
  smoothness: 1.0
server:
  fraction: 1.0
  momentum: 0.5
  decay: 1.0
  decay_every: 100
  timeout_s: 600.0
  connect_timeout_s: 300.0
  patience: 5
out: null
rounds: 2
engine: local
eval_every: 10
checkpoint_every: 50
resume: false
diagnostics: false
workdir: /home/spfl
method:
  name: spfl_plus
  _target_: spfl.strategy.spfl_plus.SPFLPlusStrategy
  rotation: true
  fewer_signs: true
  modulus_bits: 3
  memory: true
  memory_weight: 0.1
model:
  name: mlp
  _target_: spfl.workload.models.mlp
  hidden: []
data:
  name: digits
  root: /home/spfl/data
  download: false
  image_size: null
  _target_: null
  args: {}
  dataset: null
  partitioner: null
  input_column: null
  label_column: label
  test_examples: null
partition:
  name: dirichlet
  dirichlet: 0.5
  sizes: equal
  samples_per_device: null
train:
  learning_rate: 0.2
  batch_size: null
  local_steps: 1
  device: cpu
