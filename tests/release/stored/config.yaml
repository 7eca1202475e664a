format: 1
run: stored
seed: 5
precision: double
shard_steps: 2e5
experiments: [ensemble, price, scan]
ensemble:
  kind: variance
  model: model.yaml
  methods: [euler, taylor2/modified]
  steps: 0.02
  horizons: [1, 2]
  samples: 2048
  curve_density: 1
price:
  kind: cost
  model: model.yaml
  forcing: depth
  estimators: clr
  budgets: [1e6, 2e6]
  repeats: 2
  pilot_step: 0.02
  pilot_horizon: 1
  horizon: 5
scan:
  kind: sweep
  model: model.yaml
  parameter: a
  values: [0.25, 0.5]
  step: 0.01
  horizon: 10
  samples: 256
  curve_points: 2
  offset: 1
