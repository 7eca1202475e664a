# The mobility on a tilted washboard: the mean velocity's derivative in the force f.
state: [x]
periodic: {x: 1}
parameters: {f: 1}
drift: [f + pi*sin(2*pi*x)]
diffusion: sqrt(2)
forcings:
  tilt: {parameter: f, total: true}  # f is in the velocity too
observables:
  velocity: f + pi*sin(2*pi*x)
