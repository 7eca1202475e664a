# A plan stores its pilot's states, so the ring is small. The long sum makes it keep its loops.
format: 1
sizes: {N: 4}
state: {x: N}
parameters: {k: 1}
drift:
  x[i]: (x[mod(i + 1, N)] + x[mod(i - 1, N)])/4 - (k + 1/2)*x[i] - x[i]^3/4
diffusion: 1
forcings:
  stiffness: {parameter: k}
observables:
  spread: sum(x[mod(i, N)]^2 for i in range(27*N))/(27*N)
