format: 1
state: [x]
reflecting: {x: [0, L]}
parameters: {g: 1, T: 0.5, L: 2, D: T}
drift: [-g - x]
diffusion: sqrt(2*D)
initial: [L/2]
forcings:
  pull: [1]
observables:
  height: x
  Fano: var(x)/mean(x)
derived:
  effective temperature: var(x)/response(height, pull)
