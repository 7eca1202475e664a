# The default run. docs/workflow.md describes every key.
format: 1
run: default
seed: 0
precision: double
shard_steps: 2e10

experiments:
  - bias
  - variance
  - orders-1d
  - orders-additive-2d
  - orders-multiplicative-2d
  - centring
  - horizon
  - cost-equilibrium
  - cost-driven
  - tilt
  - friction
  - chain
  - barrier
  - transport-mobility
  - transport-viscosity
  - transport-harmonic
  - transport-anharmonic
  - transport-cost

# The paper's first two figures.
bias:
  kind: bias
  model: cosine
  methods: [euler/plain, taylor2/modified, taylor2/modified-uncorrected]
  steps: [0.04, 0.025, 0.02, 0.0125, 0.01, 0.008, 0.005]
  horizons: 100
  samples: 4e5
  curve_density: 8

# The paper's third figure.
variance:
  kind: variance
  model: cosine
  methods: taylor2/modified
  steps: [1e-2, 1e-3]
  horizons: [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100]
  samples: 5e4

# A short horizon keeps the orders cheap, and its bias is solved for exactly.
orders-1d:
  kind: orders
  model: multiplicative-1d
  methods:
    - euler/plain
    - taylor2/plain
    - taylor2/modified-uncorrected
    - taylor2/modified
    - taylor2/taylor
    - platen2/modified-uncorrected
    - platen2/modified
  steps: [0.02, 0.01, 0.005]
  horizons: 1
  deliberate_bias: horizon
  samples: 1e6

orders-additive-2d:
  kind: orders
  model: additive-2d
  methods:
    [euler/plain, taylor2/plain, taylor2/modified-uncorrected, taylor2/modified, taylor2/taylor]
  steps: [0.02, 0.01, 0.005]
  horizons: 1
  deliberate_bias: horizon
  samples: 1e6
  curve_density: 2

orders-multiplicative-2d:
  kind: orders
  model: multiplicative-2d
  methods: [euler/plain, taylor2/plain, taylor2/taylor]
  steps: [0.02, 0.01, 0.005]
  horizons: 1
  deliberate_bias: horizon
  samples: 1e6
  curve_density: 2

# The observable's mean must not be 0 here, or LR would be centred already.
centring:
  kind: centring
  model: multiplicative-1d
  methods: [euler/plain, taylor2/modified]
  steps: 0.01
  horizons: [0.2, 0.5, 1, 2, 5, 10, 20, 50, 100]
  samples: 1e5

horizon:
  kind: horizon
  model: cosine
  methods: [euler/plain, taylor2/modified]
  steps: 0.01
  horizons: [0.05, 0.1, 0.2, 0.5, 1, 2, 5]
  deliberate_bias: horizon
  samples: 1e6

# The tuning trades a finite difference's bias against its noise.
cost-equilibrium:
  kind: cost
  model: cosine
  estimators: [clr, windowed, green-kubo, path-kernel, finite-difference, windowed+controls]
  deliberate_bias: linearity
  budgets: [1e7, 1e8]
  repeats: 4
  pilot_step: 0.02
  pilot_epsilon: 2
  pilot_horizon: 1
  horizon: 20

# Green-Kubo needs reversible dynamics.
cost-driven:
  kind: cost
  model: washboard
  estimators: [clr, windowed, path-kernel, windowed+controls]
  budgets: [1e7, 1e8]
  repeats: 4
  pilot_step: 0.02
  pilot_epsilon: 2
  pilot_horizon: 1
  horizon: 20

tilt:
  kind: sweep
  model: mobility
  parameter: f
  values: [0, 2, 4, 6, 9, 12, 16, 20]
  method: taylor2/taylor
  step: 1e-3
  horizon: 100
  samples: 2048
  parameter_label: tilt f
  response_label: mobility
  curve_points: 61

friction:
  kind: sweep
  model: langevin
  parameter: gamma
  values: [0.25, 0.5, 1, 2, 4]
  method: baoab/score
  step: 0.05
  horizon: 2000
  samples: 4096
  parameter_label: friction γ
  response_label: mobility
  curve_points: 9
  axes: log

chain:
  kind: sweep
  model: rotors-64
  parameter: J
  values: [0.5, 2]
  method: taylor2/taylor
  step: 0.02
  horizon: 100
  samples: 1024
  answer: rotor-chain
  parameter_label: coupling J
  response_label: response of the mean bond cosine
  curve_points: 61

# A run to a tolerance, in shards.
barrier:
  kind: estimate
  model: double-well
  parameter: a
  values: [1, 3]
  relative_tolerance: 1e-3
  shards: 2
  parameter_label: barrier height a

# The experiments from here on are ours, not the paper's. They share the figure `transport`.
# A box must be twice as wide as the cutoff, which takes about 90 particles.
transport-mobility:
  kind: transport
  model: lj-mobility
  values: 108
  tolerance: 0.02
  response_label: mobility

transport-viscosity:
  kind: transport
  model: lj-liquid
  values: 108
  relative_tolerance: 0.2
  response_label: shear response U

transport-harmonic:
  kind: transport
  model: fpu-chain
  parameters: {beta: 0}
  values: [2, 4]
  tolerance: 0.005
  estimator: path-kernel
  answer: harmonic-chain
  response_label: conductance

transport-anharmonic:
  kind: transport
  model: fpu-chain
  values: [4, 16]
  tolerance: 0.03
  response_label: conductance

# A short cutoff allows small boxes.
transport-cost:
  kind: scaling
  model: wca-fluid
  values: [8, 64]
  method: baoab/score
  step: 0.005
  burn_in: 2
  horizon: 4
  window: 1.5
  epsilons: [0.1, 1]
  samples: 384
  tolerance: 0.005
