"""Whether the floating-point format resolves the motion."""

from __future__ import annotations

import numpy as np

from linresp.checks.evidence import Evidence
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Sampler
from linresp.methods.calculus import covariance
from linresp.result import Check

#: One rounding error, as a share of a step's move and of an observable's spread.
MOVE_LIMIT, _SPREAD_LIMIT = 1e-2, 1e-3


def size(values: Array) -> Array:
    """The root mean square of each row."""
    return np.sqrt(np.mean(values**2, axis=1))


def rounding_errors(sampler: Sampler, values: Array) -> Array:
    """One unit in the last place, for each row."""
    return np.finfo(np.float32 if sampler.precision == "single" else np.float64).eps * size(values)


def state(evidence: Evidence) -> Check:
    """A variable's rounding error over its drift's move in a step, or else its noise's."""
    model, sampler, states = evidence.model, evidence.sampler, evidence.tally.ends
    step = evidence.timeline.step
    moves = step * size(model.evaluate_field(model.drift, states))
    if not moves.all():
        noises = model.evaluate_field(
            [covariance(model, i, i) for i in model.index.values()], states
        )
        moves = np.where(moves > 0, moves, np.sqrt(step * noises.mean(axis=1)))
    shares = rounding_errors(sampler, states) / np.where(moves > 0, moves, np.inf)
    worst, is_single = int(shares.argmax()), sampler.precision == "single"
    return Check(
        "state-rounding",
        shares[worst],
        MOVE_LIMIT,
        f"Rounding distorts the motion of {model.state_names[worst]}: a step moves it by only "
        f"{1 / max(shares[worst], 1e-300):.2g} rounding errors in {sampler.precision} precision",
        "use --precision double" if is_single else "measure that variable from its typical value",
    )


def observable(evidence: Evidence) -> Check | None:
    """An observable's rounding error over its spread."""
    model, sampler = evidence.model, evidence.sampler
    if sampler.precision != "single":
        return None
    # The kernel keeps a constant term out of the lanes.
    parts = [f.as_independent(*model.state, as_Add=True)[1] for f in model.observables.values()]
    values = model.evaluate(parts, evidence.tally.ends)
    spreads = values.std(axis=1)
    shares = rounding_errors(sampler, values) / np.where(spreads > 0, spreads, np.inf)
    worst = int(shares.argmax())
    return Check(
        "observable-rounding",
        shares[worst],
        _SPREAD_LIMIT,
        f"Rounding hides the variation of {list(model.observables)[worst]!r}, which is "
        f"{spreads[worst]:.2g} against a size of {size(values)[worst]:.2g}",
        "use --precision double",
    )
