"""The estimators of a response: one file for each, and one list of them all."""

from __future__ import annotations

from linresp.estimators.adjoint import Adjoint
from linresp.estimators.finite_difference import FiniteDifference
from linresp.estimators.green_kubo import GreenKubo
from linresp.estimators.interface import Estimator, SteadyEstimator
from linresp.estimators.path_kernel import PathKernel
from linresp.estimators.whole_path import CentredRatio, OptimallyCentredRatio, UncentredRatio
from linresp.estimators.windowed import Windowed

__all__ = ["ESTIMATORS", "Estimator", "SteadyEstimator", "named_estimators", "steady_estimators"]

#: The first is the default at fixed settings. `auto` begins with the first that it may choose.
ESTIMATORS: list[type[Estimator]] = [
    CentredRatio,
    UncentredRatio,
    OptimallyCentredRatio,
    Windowed,
    GreenKubo,
    PathKernel,
    Adjoint,
    FiniteDifference,
]


def named_estimators() -> dict[str, type[Estimator]]:
    """Every estimator, by its name."""
    return {estimator.name: estimator for estimator in ESTIMATORS}


def steady_estimators() -> dict[str, type[SteadyEstimator]]:
    """The estimators that work to a tolerance and take control variates, by name."""
    return {e.name: e for e in ESTIMATORS if issubclass(e, SteadyEstimator)}
