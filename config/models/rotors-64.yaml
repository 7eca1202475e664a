# An open chain of 64 rotors, V = -J sum cos(x[i+1] - x[i]): too large for any grid solver.
sizes: {N: 64}
state: {x: N}
periodic: {x: 2*pi}
parameters: {J: 1}
let:
  bonds: sum(cos(x[i+1] - x[i]) for i in range(N - 1))
drift:
  x[i]: diff(J*bonds, x[i])
diffusion: sqrt(2)
forcings:
  coupling: {parameter: J}
observables:
  bond: bonds/(N - 1)
