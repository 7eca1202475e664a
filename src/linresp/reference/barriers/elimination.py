"""The stationary law of a metastable generator, with every entry to its own relative accuracy.

Rounding the diagonal kills or creates mass at a rate of 1e-16, which swamps an escape rate of e⁻⁴⁰.
So one node in each well is pinned. Stopped at the pins, the process is fast, and a sparse LU does.
The chain between the pins is then solved as by Grassmann, Taksar and Heyman, without its diagonal.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from linresp.reference.factorisation import sparse_factors
from linresp.reference.grid import Indices
from linresp.reference.numerics import Array
from linresp.reference.result import UnsolvedError

#: Below this a rate has lost digits to underflow.
_LEAST_RATE = 1e-290


def generator_from(rates: Array, sources: Indices, targets: Indices, size: int) -> Any:
    """The sparse matrix with these entries off the diagonal, and rows that sum to zero."""
    moves = sources != targets
    matrix = scipy.sparse.csr_array((rates[moves], (sources[moves], targets[moves])), (size, size))
    return matrix - scipy.sparse.diags_array(matrix.sum(axis=1))


class StoppedProcess:
    """A generator, whose rows sum to zero, stopped at some nodes.

    Attributes:
        occupations: [pin, node], the measure that leaves a pin and has not yet met one again.
        committors: [pin, node], the chance that this pin is the first to be met.
        rates: [pin, pin], the flux from each occupation into each other pin.
        rounding: the relative error of the LU, which grows if a well has no pin.
    """

    def __init__(self, generator: Any, pins: Indices) -> None:
        self._free = np.ones(generator.shape[0])
        self._free[pins] = 0
        free = scipy.sparse.diags_array(self._free)
        stopped = scipy.sparse.diags_array(1 - self._free) - free @ generator @ free
        try:
            # Exchanging rows would mix entries of very different sizes.
            self._factors = sparse_factors(stopped, 0)
        except RuntimeError:
            raise UnsolvedError("part of the grid is never left") from None
        self.occupations = self.occupation(generator[pins].toarray())
        self.committors = self.accumulated(generator[:, pins].toarray().T)
        self.occupations[:, pins] = self.committors[:, pins] = np.eye(len(pins))
        self.rates = generator[pins] @ self.committors.T
        self.rounding = np.abs(self.committors.sum(axis=0) - 1).max()

    def occupation(self, sources: Array) -> Array:
        """The measures that these sources [row, node] keep up, when the pins absorb."""
        return self._factors.solve((sources * self._free).T, "T").T

    def accumulated(self, functions: Array) -> Array:
        """The mean time integrals of these functions, from each node until a pin is met."""
        return self._factors.solve((functions * self._free).T).T


def solve_chain(rates: Array) -> tuple[Array, Array, float]:
    """A small chain's law, the steps of its Poisson solution, and its slowest time.

    The steps are [from, to, state]: times θ − μθ in each state, they give θ̂(to) − θ̂(from). Unlike
    the values of θ̂, they keep their digits between states that mix fast. No diagonal is read.
    """
    rates, sources = rates.copy(), np.eye(len(rates))
    eliminated, slowest = [], 0.0
    for _ in range(len(rates) - 1):
        np.fill_diagonal(rates, 0)
        # The fastest state goes first, so that no ratio overflows.
        state = rates.sum(axis=1).argmax()
        if not (total := rates[state].sum()) > _LEAST_RATE:
            raise UnsolvedError("the rates between its wells underflow")
        shares, slowest = rates[:, state] / total, max(slowest, 1 / total)
        eliminated.append((state, shares, rates[state] / total, sources[state] / total))
        rates += np.outer(shares, rates[state])
        sources += np.outer(shares, sources[state])
        rates[state] = rates[:, state] = 0
    law, steps = np.ones(len(rates)), np.zeros((len(rates),) * 3)
    for state, shares, chances, source in reversed(eliminated):
        law[state] = law @ shares
        steps[:, state] = chances @ steps + source
        steps[state] = -steps[:, state]
        steps[state, state] = 0
    return law / law.sum(), steps, slowest
