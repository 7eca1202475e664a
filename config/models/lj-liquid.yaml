# The viscosity of a Lennard-Jones liquid, from its response U to a sinusoidal shear force.
sizes: {N: 108}
state: {q: [N, 3], p: [N, 3]}
parameters: {density: 0.7, T: 0.8, gamma: 1, cutoff: 2.5}
let:
  L: (N/density)^(1/3)
  r2[i, j]: sum(wrap(q[i, a] - q[j, a], L)^2 for a in range(3))
  # The potential is shifted and tilted, so that it and its force are 0 at the cutoff.
  shift: 4/cutoff^12 - 4/cutoff^6
  tilt: 48/cutoff^13 - 24/cutoff^7
  near[i, j]: 4/r2[i, j]^6 - 4/r2[i, j]^3 - shift + tilt*(sqrt(r2[i, j]) - cutoff)
  V: sum(where(r2[i, j] < cutoff^2, near[i, j], 0) for i in range(N) for j in range(i))
  wave[i]: sin(2*pi*q[i, 1]/L)
periodic: {q: L}
drift:
  q[i, a]: p[i, a]
  p[i, a]: -diff(V, q[i, a]) - gamma*p[i, a]
diffusion:
  p[i, a]: sqrt(2*gamma*T)
initial: {q: lattice}
forcings:
  shear:
    p[i, 0]: wave[i]
observables:
  U: sum(p[i, 0]*wave[i] for i in range(N))/N
derived:
  viscosity: density*(1/(2*response(U, shear)) - gamma)*(L/(2*pi))^2
