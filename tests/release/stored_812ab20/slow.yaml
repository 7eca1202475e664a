format: 1
state: [x]
parameters: {k: 0.25}
drift: [-k*x]
diffusion: sqrt(2)
forcings:
  force: [1]
  stiffness: {parameter: k}
observables:
  position: x
  spread: x^2
