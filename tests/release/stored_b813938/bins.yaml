# A plan stores its pilot's states, so one variable carries all that a model file gained.
format: 1
sizes: {N: 2}
state: {x: []}
reflecting: {x: [0, L]}
noises: {own: [], common: []}
parameters:
  g: 1
  L: 2*g
  centre: {file: centres.csv}
drift: {x: -g - x}
diffusion: {x: own + common/2}
forcings:
  pull: {x: 1}
observables:
  height: x
  Fano: var(x)/mean(x)
  bin[i]: exp(-(x - centre[i])^2)
derived:
  effective temperature: var(x)/response(height, pull)
