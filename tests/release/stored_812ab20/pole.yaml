format: 1
state: [r]
parameters: {k: 1}
drift: [2/r - k*r]
diffusion: sqrt(2)
forcings:
  push: [1]
  stiffness: {parameter: k}
observables:
  radius: r
initial: [1]
