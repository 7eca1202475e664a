"""Linear response of stochastic differential equations by centred likelihood ratios."""
