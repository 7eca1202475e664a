"""The third stage: the estimator, its setting and its control variates, by predicted time."""

from __future__ import annotations

import numpy as np

from linresp.controls.fit import Fit
from linresp.errors import InputError
from linresp.estimators import SteadyEstimator
from linresp.estimators.costs import build_seconds, in_words, operations
from linresp.estimators.interface import Untrusted
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence
from linresp.estimators.scales import natural_pushes
from linresp.model import Model
from linresp.pilots.context import Pilots, Stage
from linresp.pilots.controls import with_controls
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial, trial_seconds, tuned

#: Another estimator is tried if that takes no more than this share of the predicted time.
_PILOT_SHARE = 0.2
#: About how many trials it takes to tune one.
_TRIALS = 5
#: Predictions are rough, so another estimator must take less than this share of the time.
_CLEAR_GAIN = 0.8
#: The first search for control variates takes as long as building this many kernels.
_FIRST_SEARCH = 3
#: The search goes on if the answer would take as long as building this many.
_SECOND_SEARCH = 20
#: A push on more variables than this far outweighs the second path and third run that it needs.
_MANY_PUSHED = 50


def _trial(
    kind: type[SteadyEstimator],
    steady: SteadyState,
    pilots: Pilots,
    model: Model,
    centre: Array,
    fit: Fit | None = None,
) -> Trial:
    """The estimator at its best setting, on the model with that fit's control variates."""
    kind.require(steady.conditions(pilots))
    estimator = steady.discretisation.estimator(kind, model, pilots.request)
    return tuned(steady, estimator.centred_on(centre), pilots, fit)


def _in_order(
    kinds: list[type[SteadyEstimator]], steady: SteadyState, pilots: Pilots
) -> list[type[SteadyEstimator]]:
    """As listed, but a finite push comes first where trials are costly and it is sure to win.

    The variance of a weight grows with the number of variables that a forcing pushes.
    """
    if not steady.relaxation.is_thinned:
        return kinds
    whole = natural_pushes(steady.model, steady.relaxation.ends, steady.relaxation_time)
    pushed = np.max(steady.conditions(pilots).natural_pushes / whole) ** 2
    return sorted(kinds, key=lambda kind: not kind.has_push) if pushed > _MANY_PUSHED else kinds


def _first(
    kinds: list[type[SteadyEstimator]], steady: SteadyState, pilots: Pilots, notes: dict[str, str]
) -> Trial:
    """The trial of the first estimator that applies. Each is taken off the list as it is tried."""
    while True:
        kind = kinds.pop(0)
        try:
            return _trial(kind, steady, pilots, steady.model, steady.relaxation.means)
        except (InputError, Untrusted):
            if not kinds:
                raise
            notes[kind.name] = "does not apply"


def _rival(kind: type[SteadyEstimator], first: Trial, pilots: Pilots) -> Stage[Trial | str]:
    """Another estimator's trial with the same controls, or why there is none."""
    estimator, steady = first.estimator, first.steady
    cost = (1 + len(steady.model.forcings)) * operations(estimator)
    seconds = build_seconds(cost, steady.model) + _TRIALS * trial_seconds(steady, cost)
    if seconds > _PILOT_SHARE * min(pilots.predicted, 2 * pilots.runner.time_left):
        return "was not worth a trial"
    pilots.searched += seconds
    yield from pilots.forecast_if_slow(pilots.predicted)
    model = estimator.model if first.fit else steady.model
    try:
        return _trial(kind, steady, pilots, model, estimator.start.centre, first.fit)
    except InputError:
        return "does not apply"
    except Divergence:
        return "diverged"
    except Untrusted:
        return "could not be trusted"


def choose(steady: SteadyState, pilots: Pilots) -> Stage[tuple[Trial, str]]:
    """The fastest trial, and how it came to be chosen.

    Quick control variates come first, as they often leave nothing to gain. The other estimators
    come next, and a longer search for control variates comes last.
    """
    request, notes = pilots.request, dict[str, str]()
    kinds = _in_order(request.candidates, steady, pilots)
    pilots.best = first = _first(kinds, steady, pilots, notes)
    first.refuse_zero_divisors()
    building = build_seconds(operations(first.estimator), steady.model)
    if request.controls:
        first = yield from with_controls(first, pilots, _FIRST_SEARCH * building)
    pilots.best = best = first
    # The last needs least of the model, usually gains more where it gains at all, and so leaves
    # less at stake.
    for kind in reversed(kinds):
        rival = yield from _rival(kind, first, pilots)
        if isinstance(rival, str):
            notes[kind.name] = rival
            continue
        notes[kind.name] = f"would take about {in_words(rival.seconds)}"
        if rival.seconds < _CLEAR_GAIN * best.seconds:
            pilots.best = best = rival
    # Rich controls leave so little variance that the cheapest step wins, which is the first's.
    while request.controls and best.seconds > _SECOND_SEARCH * building:
        first, earlier = (yield from with_controls(first, pilots)), first
        if first is earlier:
            break
        if first.seconds < best.seconds:
            pilots.best = best = first
    notes[first.estimator.name] = f"would take about {in_words(first.seconds)}"
    names = (kind.name for kind in request.candidates)
    return best, "; ".join(f"{name} {notes[name]}" for name in names if name in notes)
