# The thermal conductance of four masses on springs, between two heat baths.
# The baths are at T + dT/2 and T - dT/2.
state: [q1, q2, q3, q4, p1, p2, p3, p4]
parameters: {T: 1, dT: 0}
drift: [p1, p2, p3, p4, q2 - 2*q1 - p1, q1 + q3 - 2*q2, q2 + q4 - 2*q3, q3 - 2*q4 - p4]
diffusion: [0, 0, 0, 0, sqrt(2*T + dT), 0, 0, sqrt(2*T - dT)]
forcings:
  difference: {parameter: dT}
observables:
  current: (p2 + p3)*(q2 - q3)/2  # the heat through the middle spring
