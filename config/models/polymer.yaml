# A free chain of stiffening springs in a shear flow: the response of its stress is its viscosity.
sizes: {N: 10}
state: {r: [N, 3]}
parameters: {rate: 0, stiffening: 0.5}
let:
  bond[i, a]: r[i+1, a] - r[i, a]
  length2[i]: sum(bond[i, a]^2 for a in range(3))
  V: sum(length2[i]/2 + stiffening*length2[i]^2/4 for i in range(N - 1))
drift:
  r[i, a]: -diff(V, r[i, a]) + (a == 0)*rate*r[i, 1]
diffusion: sqrt(2)
forcings:
  rate: {parameter: rate}
observables:
  stress: sum((1 + stiffening*length2[i])*bond[i, 0]*bond[i, 1] for i in range(N - 1))
