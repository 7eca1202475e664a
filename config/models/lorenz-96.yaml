# The Lorenz 96 ring with noise: how its mean and its energy respond to the drive.
sizes: {N: 40}
state: {x: N}
parameters: {F: 8, sigma: 2}
drift:
  x[i]: (x[mod(i + 1, N)] - x[mod(i - 2, N)])*x[mod(i - 1, N)] - x[i] + F
diffusion: sigma
forcings:
  drive: {parameter: F}
observables:
  mean: sum(x[i] for i in range(N))/N
  energy: sum(x[i]^2 for i in range(N))/(2*N)
