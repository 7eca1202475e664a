"""The exact solver for linear models: affine drift, constant noise and observables of degree two.

The mean solves a linear system, the covariance a Lyapunov equation, and so do their derivatives.
"""
