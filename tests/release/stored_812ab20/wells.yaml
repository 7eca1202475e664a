format: 1
state: [x]
parameters: {a: 2}
drift: [-4*a*x*(x^2 - 1)]
diffusion: sqrt(2)
forcings:
  tilt: [1]
observables:
  position: x
initial: [1]
