"""A stochastic differential equation, its forcings and its observables."""

from linresp.model.file import load_model
from linresp.model.model import Model

__all__ = ["Model", "load_model"]
