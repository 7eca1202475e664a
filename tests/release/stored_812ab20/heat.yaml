format: 1
state: [x]
periodic: {x: 2*pi}
parameters: {T: 1}
drift: [-sin(x)]
diffusion: sqrt(2*T)
forcings:
  heat: {parameter: T}
observables:
  energy: -cos(x)
