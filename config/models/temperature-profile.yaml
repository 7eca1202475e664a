# The temperature at each site of an anharmonic chain between two baths.
sizes: {N: 12}
state: {q: N, p: N}
parameters: {T: 1, dT: 0}
let:
  r[i]: q[i+1] - q[i]
  V: (q[0]^2 + q[N-1]^2)/2 + sum(r[i]^2/2 + r[i]^4/4 for i in range(N - 1))
drift:
  q[i]: p[i]
  p[i]: -diff(V, q[i]) - (i == 0 or i == N - 1)*p[i]
diffusion:
  p[0]: sqrt(2*T + dT)
  p[N-1]: sqrt(2*T - dT)
forcings:
  temperature difference: {parameter: dT}
observables:
  T[i]: p[i]^2
