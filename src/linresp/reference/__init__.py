"""Answers without sampling noise: the SDE's own response, and an estimator's exact expectation."""

from linresp.reference.discrete import Discrete, solve_discrete
from linresp.reference.result import Stationary
from linresp.reference.stationary import solve_stationary

__all__ = ["Discrete", "Stationary", "solve_discrete", "solve_stationary"]
