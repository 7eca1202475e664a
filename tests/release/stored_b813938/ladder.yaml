format: 1
sizes: {N: 2}
state: {x: N}
parameters: {k: 1}
drift:
  x[i]: x[mod(i + 1, N)]/4 - k*x[i]
diffusion: 1
forcings:
  push: {x: 1}
observables:
  centre: sum(x[i] for i in range(N))/N
