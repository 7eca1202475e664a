# A chemical Langevin equation, whose birth rate k is in the noise as well as the drift.
# The count's mean and variance are both k/g.
state: [n]
parameters: {k: 50, g: 1}
drift: [k - g*n]
diffusion:
  - [sqrt(k), -sqrt(g*n)]  # one noise for each reaction
forcings:
  births: {parameter: k, total: true}
observables:
  count: n
  variance: (n - k/g)^2
initial: [k/g]
