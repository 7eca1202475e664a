# Values shown beside ours in experiments of the kind `transport`. No computation uses them.
# They apply to a bundled model with exactly these `parameters` set.
# `stderr` is one standard error: 0 for an exact value, and left out where the source gives none.
#
# Blassel and Stoltz: arXiv:2305.08224, read from the figures' legends in Blassel's thesis. U is
#   half of their U1/F1 = 0.644.
# LAMMPS: our runs with lj/smooth/linear, fix langevin and fix addforce, at the step 0.005. The push
#   was 1 for the mobility and 0.5 for U. The errors leave out the biases of both step and push.
# Each viscosity is the model's formula at that source's U.
format: 1
systems:
  - model: lj-mobility
    values:
      - {observable: current, forcing: colour, N: 108, source: LAMMPS, value: 0.1184, stderr: 0.0007}
      - {observable: current, forcing: colour, N: 1000, source: LAMMPS, value: 0.1227, stderr: 0.0006}
      - {observable: current, forcing: colour, N: 1000, source: Blassel and Stoltz, value: 0.121}
  - model: lj-liquid
    values:
      - {observable: U, forcing: shear, N: 108, source: LAMMPS, value: 0.1560, stderr: 0.0011}
      - {observable: U, forcing: shear, N: 1000, source: LAMMPS, value: 0.3270, stderr: 0.0015}
      - {observable: U, forcing: shear, N: 1000, source: Blassel and Stoltz, value: 0.322}
      - {observable: viscosity, N: 108, source: LAMMPS, value: 1.125, stderr: 0.0115}
      - {observable: viscosity, N: 1000, source: LAMMPS, value: 1.190, stderr: 0.0158}
      - {observable: viscosity, N: 1000, source: Blassel and Stoltz, value: 1.243}
  # The limit (3 - √5)/4.
  - model: fpu-chain
    parameters: {beta: 0}
    values:
      - {observable: current, forcing: dT, N: inf, source: "Rieder, Lebowitz and Lieb", value: 0.1909830056, stderr: 0}
