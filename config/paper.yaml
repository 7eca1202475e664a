# The paper's experiment at full scale. Everything else is as in config.yaml.
# Only this run writes figures/paper/ and paper/tables/.
format: 1
run: paper

bias:
  samples: 5e7
  precision: single
  shard_steps: 7e10

variance:
  samples: 1e6
  shard_steps: 2.5e10

orders-1d: {samples: 5e6}
orders-additive-2d: {samples: 5e6}
orders-multiplicative-2d: {samples: 5e6}
horizon: {samples: 5e6}

cost-equilibrium:
  estimators: [lr, clr, windowed, green-kubo, path-kernel, finite-difference, windowed+controls]
  budgets: [1e7, 5e7, 2.5e8]
  repeats: 12

cost-driven:
  estimators: [lr, clr, windowed, path-kernel, finite-difference, windowed+controls]
  deliberate_bias: linearity
  budgets: [1e7, 5e7, 2.5e8]
  repeats: 12

chain: {values: [0.25, 0.5, 1, 1.5, 2]}
barrier: {values: [0.5, 1, 2, 3, 4]}

transport-mobility: {values: [108, 256, 500, 1000], tolerance: 0.005}
transport-viscosity: {values: [108, 500, 1000], relative_tolerance: 0.05}
transport-harmonic: {values: [2, 3, 4, 8]}
transport-anharmonic: {values: [4, 8, 16, 32], tolerance: 0.02}
transport-cost: {values: [8, 32, 108, 256, 1000], samples: 512}
