# A Fermi-Pasta-Ulam chain between baths at T + dT/2 and T - dT/2: its thermal conductance.
sizes: {N: 16}
state: {q: N, p: N}
parameters: {T: 1, dT: 0, beta: 1, gamma: 1}
let:
  r[i]: q[i+1] - q[i]
  tension[i]: r[i] + beta*r[i]^3
  V: (q[0]^2 + q[N-1]^2)/2 + sum(r[i]^2/2 + beta*r[i]^4/4 for i in range(N - 1))
drift:
  q[i]: p[i]
  p[i]: -diff(V, q[i]) - gamma*(i == 0 or i == N - 1)*p[i]
diffusion:
  p[0]: sqrt(gamma*(2*T + dT))
  p[N-1]: sqrt(gamma*(2*T - dT))
forcings:
  temperature difference: {parameter: dT}
observables:
  current: -sum((p[i] + p[i+1])*tension[i] for i in range(N - 1))/(2*(N - 1))
