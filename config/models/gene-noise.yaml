# The Fano factor of a protein that is made from mRNA. It rises with kp as 1/(gm + gp).
state: [m, p]
parameters: {km: 60, gm: 3, kp: 12, gp: 0.5}
drift: [km - gm*m, kp*m - gp*p]
diffusion: [sqrt(km + gm*m), sqrt(kp*m + gp*p)]
initial: [20, 480]
forcings:
  translation: {parameter: kp}
observables:
  Fano: var(p)/mean(p)
