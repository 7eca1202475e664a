format: 1
sizes: {N: 2}
state: {x: N}
noises: {w: N, common: []}
parameters:
  k: 1
  decay: [k, 2*k]
  W: {file: pair.csv}
drift:
  x[i]: -decay[i]*x[i] + sum(W[i, j]*tanh(x[j]) for j in range(N))
diffusion:
  x[i]: w[i] + common/2
forcings:
  one weight: {parameter: "W[1, 0]"}
observables:
  C[i]: cov(x[0], x[i])
