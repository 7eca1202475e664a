# A trapped bead in a flow, whose drag and noise follow the viscosity
state: x
parameters:
  eta: 0.1
  radius: 0.5
  speed: 1
  drag: 6*pi*eta*radius
  D: 1/drag
drift: speed - (x + x^3)/drag
diffusion: sqrt(2*D)
forcings:
  viscosity: {parameter: eta}
observables:
  position: x
