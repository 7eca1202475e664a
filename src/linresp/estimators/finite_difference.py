"""Central differences of θ's average under pushes ±ε, on common random numbers."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine import Records, Schedule
from linresp.estimators.chains import ProgramBuilder, direct_terms
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Timeline
from linresp.estimators.steady import Readings, SteadySampler
from linresp.expressions.algebra import moves_a_jump
from linresp.methods import Scheme, build_step
from linresp.methods.perturbation import perturbed, push_symbol
from linresp.model import Model
from linresp.model.graph import moved_by


class DifferenceSampler(SteadySampler):
    """Two paths per forcing. It needs no weight and no derivative, so it takes any model."""

    estimator = "finite-difference"

    def __init__(self, model: Model, scheme: str | Scheme, precision: str = "double") -> None:
        builder, copies = ProgramBuilder(model), []
        self._symbols = [push_symbol(j) for j in range(len(model.forcings))]
        for forcing, push in zip(model.forcings, self._symbols, strict=True):
            step = build_step(perturbed(model, {forcing: push}), scheme, [])
            for sign in (1, -1):
                copies.append(builder.add_chain(step, {push: sign * push}))
                builder.add_sums([copies[-1](f) for f in builder.observables])
        self._pushed = slice(0, len(builder.sums))

        def unpushed(function: sp.Expr, forcing: int = 0) -> sp.Expr:
            return (copies[2 * forcing](function) + copies[2 * forcing + 1](function)) / 2

        terms = enumerate(direct_terms(model))
        self._added = builder.add_sums([unpushed(f, n % len(self._symbols)) for n, f in terms])
        super().__init__(builder, precision, unpushed=unpushed)
        self.extra_values = dict.fromkeys(self._symbols, 0.0)

    @property
    def pushes(self) -> Array:
        """ε for each forcing."""
        return np.array([self.extra_values[symbol] for symbol in self._symbols])

    def pushed_by(self, pushes: Array | float) -> Self:
        """The same sampler with other values of ε."""
        values = np.broadcast_to(pushes, len(self._symbols)).tolist()
        return self.with_values(dict(zip(self._symbols, values, strict=True)))

    def settings(self) -> dict[str, Any]:
        pushes = dict(zip(self.model.forcings, self.pushes.tolist(), strict=True))
        several = {"epsilons": pushes} if len(set(pushes.values())) > 1 else {}
        return {**super().settings(), "epsilon": max(pushes.values()), **several}

    @functools.cached_property
    def _counts_crossings(self) -> NDArray[np.bool_]:
        """By (observable, forcing), whether a push can carry the path across a jump of θ."""
        model = self.model
        moved = [{model.state[i] for i in moved_by(model, forcing)} for forcing in model.forcings]
        return np.array([[moves_a_jump(f, m) for m in moved] for f in model.observables.values()])

    def carriers(self, readings: Readings, which: int, negligible: Array) -> float:
        # Until the two paths have differed once, a variance of 0 means nothing.
        is_blind = self._counts_crossings & (readings.windows.feature(which).variance == 0)
        return 0.0 if is_blind.any() else super().carriers(readings, which, negligible)

    def _schedule(self, timeline: Timeline, windows: Sequence[int]) -> Schedule:
        return Schedule(timeline.records())

    def _totals(self, records: Records, begin: int) -> Array:
        observables, forcings = self.shape
        sums = records.sums[-1] - records.sums[begin]
        ahead, behind = sums[self._pushed].reshape(forcings, 2, observables, -1).swapaxes(0, 1)
        quotients = (ahead - behind) / (2 * self.pushes[:, None, None])
        added = sums[self._added].reshape(observables, forcings, -1)
        return (quotients.swapaxes(0, 1) + added)[:, :, None]
