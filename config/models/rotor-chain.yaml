# An open chain of N rotors. For any N, the response is 1 - r/J - r^2 with r = I1(J)/I0(J).
sizes: {N: 256}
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
