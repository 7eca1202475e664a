# The double well V(x) = a (x^2 - 1)^2 on the real line.
# Crossings are rare, so short runs underestimate the response.
state: [x]
parameters: {a: 5}
drift: [-4*a*x*(x^2 - 1)]
diffusion: sqrt(2)
forcings:
  tilt: [1]
observables:
  position: x
initial: [1]
