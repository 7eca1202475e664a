"""Whether the model says what its author means: the total, the start, boundaries and cutoffs.

With σ² ∝ d at the distance d, the density goes as d^(ν − 1), where ν = 2bd/σ². The step's bias is
then of about order ν, which may be too low for any extrapolation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.checks.ensemble import FEWEST_TRAJECTORIES, USUAL_TRAJECTORIES
from linresp.checks.evidence import Evidence
from linresp.checks.principles import ROUNDING
from linresp.estimators.interface import FinishedRun
from linresp.estimators.moments import Array
from linresp.estimators.sampler import unsaid_terms
from linresp.estimators.scales import noise_variances
from linresp.expressions.arrays import size_of
from linresp.model import Model
from linresp.model.checks import describe_point
from linresp.model.formulas import Formulas
from linresp.model.graph import relevant
from linresp.model.quantities import consecutive
from linresp.properties.smoothness import outgrows_the_box
from linresp.result import Check
from linresp.transforms.floors import Edge, guarded_orders, reaching

#: The rule at a boundary may change a response by this many times the share of time spent there.
_BOUNDARY_EFFECT = 30

#: An extrapolation assumes order ½ there, and needs a margin.
_LOWEST_ORDER = 0.7
#: Shared noises are evaluated at random draws, and this many give a variance to a fifth.
_DRAWS = 50
#: A warning names no more responses than these.
_MOST_NAMED = 4


def _cells(model: Model, observable: str, forcing: str) -> tuple[range, int]:
    """The rows of an observable's responses, and the first column of a forcing's."""
    return model.observable_rows[observable], model.forcing_columns[forcing].start


def unsaid_total(formulas: Formulas, added: Array | float) -> Check | None:
    """The number of responses that `total` would change. It would add to the plain ones these."""
    model, quantities = formulas.model, formulas.model.quantities
    if not (terms := unsaid_terms(model)):
        return None
    responses = formulas.responses[: len(model.observable_names)] + added
    is_held = np.zeros(responses.shape, dtype=bool)
    for names, term in terms.items():
        is_held[_cells(model, *names)] = True
        responses[_cells(model, *names)] += np.nan if term is sp.nan else 0
    totals = replace(formulas, responses=responses).rows
    findings = []
    for forcing, observable in itertools.product(model.forcings, quantities.declared):
        j = model.forcing_columns[forcing].start
        if is_held[quantities.plain_rows(observable), j].any():
            total, *others = totals[quantities.rows[observable], j]
            is_known = math.isfinite(total) and not others
            findings.append(
                f"{observable!r} holds the parameter that {forcing!r} varies, and is held fixed"
                + (f": the total derivative of its mean is {total:.4g}" if is_known else "")
            )
    if not findings:
        return None
    finding = f"The observable {'. Also, '.join(findings[:_MOST_NAMED])}"
    remedy = "add 'total: true' to the forcing for that, or 'total: false' to keep it fixed"
    return Check("total", len(findings), 0, finding, remedy)


def total(run: FinishedRun) -> Check | None:
    """Whether an observable holds a varied parameter, with no word on what that means."""
    model, terms = run.model, unsaid_terms(run.model)
    added = np.zeros(run.estimator.shape)
    places = consecutive(map(size_of, terms.values()), len(added))
    for names, own in zip(terms, places, strict=True):
        added[_cells(model, *names)] = run.tally.averages.mean[own, 0]
    return unsaid_total(Formulas(model, run.estimator.means(run.tally), run.estimates.value), added)


def stuck_at_start(model: Model, states: Array) -> Check:
    """The number of variables that matter, and have noise, but sit where it vanishes."""
    start = model.start_points()[:, 0]
    is_still = np.all(start == states.T, axis=0)
    # A start that was given is meant, if a varied rate of 0 would move the variable off it.
    rates = [
        v
        for label, v in model.variations.items()
        if model.initial and v.parameter is not None and not model.varied_value(label)
    ]

    def is_fed(i: int) -> bool:
        # A noise that the rate changes has no slope there, unless it is one that is switched on.
        drifts = [v.drift[i] for v in rates if v.side or not (v.noise and v.noise[i])]
        return bool(model.evaluate(drifts, states).any())

    stuck = [
        i
        for i in relevant(model)
        if is_still[model.rows[i]].all()
        and any(map(model.depends_on_state, model.noise_rows[i].values()))
        and not model.evaluate([model.drift[i], *model.noise_rows[i].values()], states).any()
        and not is_fed(i)
    ]
    place = describe_point(start, model.entries_of(stuck), model.state_names)
    finding = (
        f"The drift and the noise both vanish at the start, {place}, so no trajectory leaves it"
    )
    remedy = "set 'initial' to a point in the region that you mean"
    return Check("start", len(stuck), 0, finding, remedy)


def start(evidence: Evidence) -> Check:
    """Whether trajectories start in a state that absorbs them."""
    return stuck_at_start(evidence.model, evidence.tally.ends)


def shares_at(model: Model, edges: Sequence[Edge], states: Array) -> Array:
    """The share of the states that lie on each edge's floor."""
    return 1 - model.evaluate([edge.clear for edge in edges], states).mean(axis=1)


def reached_boundary(
    model: Model, edges: Sequence[Edge], states: Array, limit: float
) -> Check | None:
    """The share of the states at a boundary that the SDE itself reaches."""
    if not (edges := [edge for edge in edges if edge.reachable]):
        return None
    shares = shares_at(model, edges, states)
    finding, remedy = reaching(model, edges[shares.argmax()].base)
    finding += f", and spends {shares.max():.2%} of its time there"
    return Check("boundary", shares.max(), limit, finding, remedy)


def tolerable_share(values: Array, allowed: Array) -> float:
    """The share of the time at a boundary that would spoil values with these allowed errors."""
    return np.min(allowed / np.maximum(np.abs(values), allowed)) / _BOUNDARY_EFFECT


def boundary(evidence: Evidence) -> Check | None:
    """Whether the answer depends on a rule that the model does not give."""
    if evidence.visited is None or evidence.tolerance is None:
        return None
    limit = tolerable_share(evidence.estimates.value, evidence.tolerance)
    return reached_boundary(evidence.model, evidence.edges, evidence.visited, limit)


def cutoff(evidence: Evidence) -> Check | None:
    """The number of forces whose cutoff lies beyond half the box, if there are any."""
    model = evidence.model
    if not (count := sum(outgrows_the_box(model.domain, force) for force in model.drift)):
        return None
    finding = (
        "A cutoff lies beyond half the box, so the force jumps where the nearest image changes"
    )
    return Check("cutoff", count, 0, finding, "use a larger box or a shorter cutoff")


def _variances(model: Model, states: Array) -> Array:
    """What the noise adds to each variable's variance in unit time."""
    copies = np.repeat(states[..., None], _DRAWS if model.shared_noises else 1, axis=-1)
    return noise_variances(model, model.noise_rows, copies)


def vanishing_noise(evidence: Evidence) -> Check | None:
    """The number of variables that come within a step of such a wall."""
    model = evidence.model
    if not model.walls:
        return None
    states = evidence.tally.ends[:, : model.affordable(2 * USUAL_TRAJECTORIES, FEWEST_TRAJECTORIES)]
    here = _variances(model, states)
    is_slow = np.zeros(model.dimension, dtype=bool)
    for side in model.limits[..., None]:
        gaps = states - side
        is_near = gaps**2 < here * evidence.timeline.step
        at_wall = np.where(is_near, side, states)
        drift = model.evaluate_field(model.drift, at_wall)
        there = _variances(model, at_wall)
        is_weak = 2 * drift * gaps < _LOWEST_ORDER * here
        is_slow |= np.any(is_near & is_weak & (there < ROUNDING**0.5 * here), axis=1)
    finding = (
        f"The noise on {model.state_names[is_slow.argmax()]} vanishes at a wall that it reaches, "
        "where the step's bias falls too slowly to be measured"
    )
    remedy = "move that wall to where some noise is left"
    return Check("wall", is_slow.sum(), 0, finding, remedy)


def steep_observable(evidence: Evidence) -> Check | None:
    """Whether θ is so steep where a guarded root vanishes that the bias is not of order ½."""
    model = evidence.model
    for base, orders in guarded_orders(model, evidence.timeline.step, evidence.tally.ends):
        if (is_slow := orders < 0.5).any():
            finding = (
                f"The noise vanishes at the boundary {model.written(base)} = 0, where "
                f"{model.observable_names[is_slow.argmax()]!r} is so steep that the step's "
                "bias falls too slowly to be measured"
            )
            remedy = "smooth it there, or in one variable use `linresp reference`"
            return Check("boundary", is_slow.sum(), 0, finding, remedy)
    return None
