"""Whether the floating-point format resolves the motion."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.checks.evidence import Evidence
from linresp.estimators.moments import Array, root_mean_square
from linresp.estimators.sampler import ROUNDING_LIMIT
from linresp.expressions.arrays import size_of
from linresp.expressions.entrywise import has_pairs
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.result import Check

#: The share of an observable's spread that one rounding error may be.
_SPREAD_LIMIT = 1e-3
#: A variable without noise stalls near its fixed point, with a drift of up to about 100/(h × rate)
#: rounding errors. Up to this many, it is at rest.
_AT_REST = 1e6
_STATES = 16


def cancelled(model: Model, functions: Sequence[sp.Expr], states: Array) -> NDArray[np.bool_]:
    """For each entry of the functions, whether its terms cancel at these states, as at rest."""
    found = []
    for function in functions:
        if has_pairs(function):  # Too costly, and a fluid is never at rest.
            found.append(np.zeros(size_of(function), dtype=bool))
            continue
        value, error = model.domain.value_and_error(function, states[:, :_STATES])
        found.append(np.all(np.abs(value) <= _AT_REST * error, axis=-1).ravel())
    return np.concatenate(found)


def state(evidence: Evidence) -> Check:
    """A variable's rounding error over its drift's move in a step, or else its noise's."""
    model, sampler, states = evidence.model, evidence.estimator, evidence.tally.ends
    step = evidence.timeline.step
    moves = step * root_mean_square(model.evaluate_field(model.drift, states))
    # A variable at its fixed point has no move to lose.
    moves = np.where(model.spread(model.drift, cancelled(model, model.drift, states)), 0, moves)
    if not moves.all():
        noises = model.evaluate_field(
            [covariance(model, i, i) for i in model.index.values()], states
        )
        moves = np.where(moves > 0, moves, np.sqrt(step * noises.mean(axis=1)))
    shares = sampler.rounding_errors(states) / np.where(moves > 0, moves, np.inf)
    worst, is_single = int(shares.argmax()), sampler.precision == "single"
    return Check(
        "state-rounding",
        shares[worst],
        ROUNDING_LIMIT,
        f"Rounding distorts the motion of {model.state_names[worst]}: a step moves it by only "
        f"{1 / max(shares[worst], 1e-300):.2g} rounding errors in {sampler.precision} precision",
        "use --precision double" if is_single else "measure that variable from its typical value",
    )


def observable(evidence: Evidence) -> Check | None:
    """An observable's rounding error over its spread."""
    model, sampler = evidence.model, evidence.estimator
    if sampler.precision != "single":
        return None
    # The kernel keeps a constant term out of the lanes.
    parts = [f.as_independent(*model.state, as_Add=True)[1] for f in model.observables.values()]
    values = model.evaluate(parts, evidence.tally.ends)
    spreads = values.std(axis=1)
    shares = sampler.rounding_errors(values) / np.where(spreads > 0, spreads, np.inf)
    worst = int(shares.argmax())
    return Check(
        "observable-rounding",
        shares[worst],
        _SPREAD_LIMIT,
        f"Rounding hides the variation of {model.observable_names[worst]!r}, which is "
        f"{spreads[worst]:.2g} against a size of {root_mean_square(values)[worst]:.2g}",
        "use --precision double",
    )
