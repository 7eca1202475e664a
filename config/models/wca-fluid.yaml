# A fluid of soft spheres, with alternate particles pushed in opposite directions: its mobility.
sizes: {N: 32}
state: {q: [N, 3], p: [N, 3]}
parameters: {density: 0.6, T: 1, gamma: 1, cutoff: 2^(1/6)}
let:
  L: (N/density)^(1/3)
  r2[i, j]: sum(wrap(q[i, a] - q[j, a], L)^2 for a in range(3))
  pair[i, j]: where(r2[i, j] < cutoff^2, 4/r2[i, j]^6 - 4/r2[i, j]^3, -1)
  V: sum(pair[i, j] for i in range(N) for j in range(i))
periodic: {q: L}
drift:
  q[i, a]: p[i, a]
  p[i, a]: -diff(V, q[i, a]) - gamma*p[i, a]
diffusion:
  p[i, a]: sqrt(2*gamma*T)
initial: {q: lattice}
forcings:
  colour:
    p[i, 0]: (-1)^i
observables:
  current: sum((-1)^i*p[i, 0] for i in range(N))/N
