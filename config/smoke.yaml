# One small experiment of each kind, to check that the workflow runs.
format: 1
run: smoke
experiments:
  [bias, variance, orders-1d, centring, horizon, cost-equilibrium, tilt, barrier,
   transport-harmonic, transport-cost]

bias:
  steps: [0.04, 0.025, 0.02]
  deliberate_bias: step
  horizons: 10
  samples: 1e5
  curve_density: 1
variance: {steps: 0.01, horizons: [1, 2, 5, 10, 20], samples: 2e4}
orders-1d:
  methods: [euler/plain, taylor2/modified-uncorrected, taylor2/modified, taylor2/taylor]
  steps: 0.02
  samples: 2e5
  curve_density: 1
centring: {horizons: [1, 2, 5, 10, 20], samples: 2e4}
horizon: {horizons: [0.1, 0.2, 0.5, 1], samples: 2e5}
cost-equilibrium: {estimators: [clr, windowed+controls], budgets: [2e6, 1e7], repeats: 2}
tilt: {values: [0, 6], step: 0.002, horizon: 10, samples: 256, curve_points: 7}
barrier: {values: 1}
transport-harmonic: {values: 2, tolerance: 0.02}
transport-cost: {values: 8, samples: 64}
