# A table in each kind of file.
format: 1
sizes: {N: 3}
state: {x: N}
parameters:
  W: {file: weights.csv}
  decay: {file: decay.txt}
  bias: {file: bias.npy}
  gain: {file: gain.csv}
drift:
  x[i]: bias[i] - decay[i]*x[i] + gain[i]*sum(W[i, j]*tanh(x[j]) for j in range(N))
diffusion: 1
forcings:
  one weight: {parameter: "W[1, 0]"}
observables:
  correlation: x[0]*x[1]
