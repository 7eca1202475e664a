format: 1
state: [x]
periodic: {x: 1}
parameters: {a: 0.5, sum: 2}
drift: [2*pi*a*sin(2*pi*x)]
diffusion: sqrt(sum)
forcings:
  tilt: [1]
  depth: {parameter: a}
observables:
  wave: sin(2*pi*x) + cos(2*pi*x)
