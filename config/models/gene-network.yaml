# Three genes that act on each other through a table of weights
sizes: {N: 3}
state: {x: N}
parameters:
  decay: [1, 1.5, 0.8]
  # Or from a file beside this one, as W: {file: weights.csv}
  W: [[0, -1.2, 0.4], [0.9, 0, -0.5], [0.3, 1.1, 0]]
drift:
  x[i]: -decay[i]*x[i] + sum(W[i, j]*tanh(x[j]) for j in range(N))
diffusion: 1
forcings:
  one weight: {parameter: "W[1, 0]"}
observables:
  correlation: x[0]*x[1]
