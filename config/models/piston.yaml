# A particle that bounces between a floor and a piston, under gravity.
state: [q, p]
reflecting: {q: [0, L, bounce]}
parameters: {L: 2, g: 1, T: 1, gamma: 1}
drift: [p, -g - gamma*p]
diffusion: [0, sqrt(2*gamma*T)]
initial: [L/2, 0]
forcings:
  piston: {parameter: L}
  gravity: {parameter: g}
observables:
  height: q
