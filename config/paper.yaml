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

cost-equilibrium:
  repeats: 24

cost-driven:
  repeats: 24
