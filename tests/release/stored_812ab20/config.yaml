format: 1
run: stored
seed: 7
experiments: [wells, pole, heat, slow, ring]
# Control variates for the low barrier. For the high one, a survey finds a basin out of reach.
wells:
  kind: estimate
  model: wells.yaml
  estimator: windowed
  tolerance: 1e-3
  parameter: a
  values: [2, 60]
  shards: 2
# Floors, a push for each forcing, and a relative tolerance.
pole:
  kind: estimate
  model: pole.yaml
  estimator: finite-difference
  controls: none
  relative_tolerance: 0.05
  shards: 2
# A parameter in the noise.
heat:
  kind: estimate
  model: heat.yaml
  estimator: path-kernel
  controls: none
  tolerance: 0.03
  parameter: T
  values: 0.5
  shards: 2
# It relaxes over so many steps that the plan takes exact controls.
slow: {kind: estimate, model: slow.yaml, tolerance: 1e-4, largest_step: 0.002}
# Control variates on a model that keeps its loops.
ring: {kind: estimate, model: ring.yaml, estimator: windowed, tolerance: 1e-3, shards: 2}
