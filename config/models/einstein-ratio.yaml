# A variance over a response. In equilibrium that is kT, and a rotating force breaks the rule.
state: [x, y]
parameters: {kT: 0.5, twist: 1}
drift: [-x - twist*y, -y + twist*x]
diffusion: sqrt(2*kT)
forcings:
  pull: [1, 0]
observables:
  position: x
derived:
  effective temperature: var(x)/response(position, pull)
