format: 1
sizes: {N: 19}
state: {x: N}
parameters: {k: 1}
drift:
  x[i]: (x[mod(i + 1, N)] + x[mod(i - 1, N)])/4 - (k + 1/2)*x[i] - x[i]^3/4
diffusion: 1
forcings:
  stiffness: {parameter: k}
observables:
  spread: sum(x[i]^2 for i in range(N))/N
