# A field on a ring whose noise lives on the bonds, so that its sum is conserved
sizes: {N: 8}
state: {u: N}
noises: {w: N}
parameters: {T: 1}
let:
  mu[i]: u[i] + u[i]^3
drift:
  u[i]: mu[mod(i + 1, N)] - 2*mu[i] + mu[mod(i - 1, N)]
diffusion:
  u[i]: sqrt(2*T)*(w[mod(i + 1, N)] - w[i])
forcings:
  temperature: {parameter: T}
observables:
  spread: sum(u[i]^2 for i in range(N))/N
