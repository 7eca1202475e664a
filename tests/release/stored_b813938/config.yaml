format: 1
run: stored
seed: 7
experiments: [bins, ensemble, sizes, costs]
bins: {kind: estimate, model: bins.yaml, tolerance: 0.05, shards: 2}
# The shards of a function of means have format 2.
ensemble:
  kind: variance
  model: box.yaml
  observable: Fano
  methods: euler/plain
  steps: 0.02
  horizons: [1, 2]
  samples: 2048
  shard_steps: 110000
  curve_density: 1
  deliberate_bias: horizon
sizes: {kind: transport, model: ladder.yaml, values: 2, tolerance: 0.05}
costs:
  kind: scaling
  model: ladder.yaml
  values: 2
  method: euler/plain
  step: 0.05
  burn_in: 5
  horizon: 10
  window: 4
  epsilons: 0.1
  samples: 128
  tolerance: 0.01
