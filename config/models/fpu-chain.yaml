# A Fermi-Pasta-Ulam chain between walls, with baths at T + dT/2 and T - dT/2 on its ends: its
# conductance and its temperature profile. With beta = 0 it is harmonic.
sizes: {N: 8}
state: {q: N, p: N}
parameters: {T: 1, dT: 0, beta: 1}
let:
  r[i]: q[i+1] - q[i]
  walls: (q[0]^2 + q[N-1]^2)/2 + beta*(q[0]^4 + q[N-1]^4)/4
  V: walls + sum(r[i]^2/2 + beta*r[i]^4/4 for i in range(N - 1))
drift:
  q[i]: p[i]
  p[i]: -diff(V, q[i]) - (i == 0 or i == N - 1)*p[i]
diffusion:
  p[0]: sqrt(2*T + dT)
  p[N-1]: sqrt(2*T - dT)
forcings:
  dT: {parameter: dT}
observables:
  current: -sum((p[i] + p[i+1])*(r[i] + beta*r[i]^3) for i in range(N - 1))/(2*(N - 1))
  T[i]: p[i]^2
