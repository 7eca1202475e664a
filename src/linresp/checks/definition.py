"""Whether the model says what its author means: the total, the start, boundaries and cutoffs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from linresp.checks.evidence import Evidence
from linresp.estimators.finished import FinishedRun
from linresp.estimators.moments import Array
from linresp.estimators.sampler import unsaid_terms
from linresp.methods.floors import Edge
from linresp.model import Model
from linresp.model.checks import describe_point
from linresp.model.graph import observed, upstream
from linresp.properties.cutoffs import outgrows_the_box
from linresp.result import Check

#: The rule at a boundary may change a response by this many times the share of time spent there.
_BOUNDARY_EFFECT = 30


def unsaid_total(model: Model, responses: Array, means: Array) -> Check | None:
    """The number of responses that `total` would change. The arrays are [observable, forcing]."""
    if not (terms := unsaid_terms(model)):
        return None
    findings = []
    for (observable, forcing), term in terms.items():
        pair = list(model.observables).index(observable), list(model.forcings).index(forcing)
        total = responses[pair] + means[pair]
        is_known = term is not sp.nan and math.isfinite(total)
        findings.append(
            f"{observable!r} holds the parameter that {forcing!r} varies, and is held fixed"
            + (f": the total derivative of its mean is {total:.4g}" if is_known else "")
        )
    return Check(
        "total",
        len(terms),
        0,
        f"The observable {'. Also, '.join(findings[:4])}",
        "add 'total: true' to the forcing for that, or 'total: false' to keep it fixed",
    )


def total(evidence: FinishedRun) -> Check | None:
    """Whether an observable holds a varied parameter, with no word on what that means."""
    model, means = evidence.model, np.zeros_like(evidence.estimates.value)
    averages: Mapping[tuple[str, str], float] = dict(
        zip(unsaid_terms(model), evidence.tally.averages.mean[len(means) :, 0], strict=True)
    )
    for i, j in np.ndindex(means.shape):
        means[i, j] = averages.get((list(model.observables)[i], list(model.forcings)[j]), 0)
    return unsaid_total(model, evidence.estimates.value, means)


def stuck_at_start(model: Model, states: Array) -> Check:
    """The number of variables that matter, and have noise, but sit where it vanishes."""
    start = model.start_points()[:, :1]
    stuck = [
        i
        for i in sorted(upstream(model, observed(model)))
        if np.all(states[model.rows[i]] == start[model.rows[i]])
        and any(map(model.depends_on_state, model.noise_rows[i].values()))
        and not model.evaluate([model.drift[i], *model.noise_rows[i].values()], states).any()
    ]
    place = describe_point(start[:, 0], model.entries_of(stuck), model.state_names)
    return Check(
        "start",
        len(stuck),
        0,
        f"The drift and the noise both vanish at the start, {place}, so no trajectory leaves it",
        "set 'initial' to a point in the region that you mean",
    )


def start(evidence: Evidence) -> Check:
    """Whether trajectories start in a state that absorbs them."""
    return stuck_at_start(evidence.model, evidence.tally.ends)


def shares_at(model: Model, edges: Sequence[Edge], states: Array) -> Array:
    """For each edge, the share of the states that lie on its floor."""
    return 1 - model.evaluate([edge.clear for edge in edges], states).mean(axis=1)


def reached_boundary(
    model: Model, edges: Sequence[Edge], states: Array, limit: float
) -> Check | None:
    """The share of the states at a boundary that the SDE itself reaches."""
    if not (edges := [edge for edge in edges if edge.reachable]):
        return None
    shares = shares_at(model, edges, states)
    return Check(
        "boundary",
        shares.max(),
        limit,
        f"The process reaches the boundary {model.written(edges[shares.argmax()].base)} = 0, where "
        f"the equation does not say what happens next, and spends {shares.max():.2%} of its time "
        "there",
        "write the rule that you mean into the model, as in sqrt(max(x, 0))",
    )


def boundary(evidence: Evidence) -> Check | None:
    """Whether the answer depends on a rule that the model does not give."""
    if evidence.visited is None or evidence.tolerance is None:
        return None
    accuracy = evidence.tolerance / np.maximum(np.abs(evidence.estimates.value), evidence.tolerance)
    limit = float(accuracy.min()) / _BOUNDARY_EFFECT
    return reached_boundary(evidence.model, evidence.edges, evidence.visited, limit)


def cutoff(evidence: Evidence) -> Check | None:
    """The number of forces whose cutoff lies beyond half the box, if there are any."""
    model = evidence.model
    if not (count := sum(outgrows_the_box(model.domain, force) for force in model.drift)):
        return None
    return Check(
        "cutoff",
        count,
        0,
        "A cutoff lies beyond half the box, so the force jumps where the nearest image changes",
        "use a larger box or a shorter cutoff",
    )
