"""The third stage: the estimator, its setting and its control variates, by predicted time."""

from __future__ import annotations

from dataclasses import replace

from linresp.errors import InputError, RunError
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.path_kernel import PathKernelSampler
from linresp.estimators.sampler import Divergence
from linresp.estimators.steady import SteadySampler
from linresp.model import Model
from linresp.pilots.context import Pilots
from linresp.pilots.controls import Candidate, with_controls
from linresp.pilots.costs import build_seconds, in_words, operations
from linresp.pilots.damping import tune_damping
from linresp.pilots.discretisation import steady_sampler
from linresp.pilots.push import tune_push
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import Trial, trial_seconds
from linresp.progress import enter_stage

_CANDIDATES = ("windowed", "path-kernel", "finite-difference")
#: Another estimator is tried if that takes no more than this share of the predicted time.
_PILOT_SHARE = 0.2
#: About how many trials it takes to tune one.
_TRIALS = 5
#: The search for control variates goes on if the answer would take this many kernels' building.
_SECOND_SEARCH = 20


def _sampler(steady: SteadyState, estimator: str, model: Model, pilots: Pilots) -> SteadySampler:
    base = steady.discretisation.sampler
    if isinstance(base, SteadySampler) and base.estimator == estimator and model is steady.model:
        return base
    if estimator == "path-kernel" and (steady.leans_on_floor or steady.discretisation.is_projected):
        raise InputError(
            "The path-kernel estimator cannot follow a path near a pole, or on a constraint; "
            "use --estimator finite-difference."
        )
    request = pilots.request
    sampler = steady_sampler(estimator, model, base.scheme, request.weight, request.precision)
    return sampler.started(base.start)


def tuned(steady: SteadyState, sampler: SteadySampler, pilots: Pilots) -> Trial | None:
    """A trial of the sampler at its best setting, or None if it has none that can be trusted."""
    enter_stage(f"trying the {sampler.estimator} estimator")
    if isinstance(sampler, PathKernelSampler):
        return tune_damping(steady, sampler, pilots)
    if isinstance(sampler, DifferenceSampler):
        return tune_push(steady, sampler, pilots)
    return Trial.of(steady, sampler, pilots)


def untrusted() -> RunError:
    """The refusal where no damping tames the tangent."""
    return RunError(
        "At every damping a few rare paths carry the tangent, because the noise does not reach "
        "where paths part; use --estimator finite-difference."
    )


def _first(steady: SteadyState, pilots: Pilots, names: list[str], notes: dict[str, str]) -> Trial:
    """The trial of the first estimator that applies. Each name is taken off as it is tried."""
    while True:
        name = names.pop(0)
        try:
            sampler = _sampler(steady, name, steady.model, pilots).centred_on(
                steady.relaxation.means
            )
            if trial := tuned(steady, sampler, pilots):
                return trial
            refusal: Exception = untrusted()
        except InputError as error:
            refusal = error
        if not names:
            raise refusal
        notes[name] = "does not apply"


def _rival(best: Candidate, name: str, pilots: Pilots) -> Trial | str:
    """Another estimator's trial with the same controls, or why there is none."""
    sampler, steady = best.trial.sampler, best.trial.steady
    model = sampler.model if best.fit else steady.model
    cost = (1 + len(model.forcings)) * operations(sampler)
    seconds = build_seconds(cost, steady.model) + _TRIALS * trial_seconds(steady, cost)
    if seconds > _PILOT_SHARE * min(pilots.predicted, 2 * pilots.runner.time_left):
        return "was not worth a trial"
    try:
        rival = _sampler(steady, name, model, pilots).centred_on(sampler.start.centre)
        trial = tuned(steady, rival, pilots)
    except InputError:
        return "does not apply"
    except Divergence:
        return "diverged"
    return replace(trial, rounding=best.trial.rounding) if trial else "could not be trusted"


def choose(steady: SteadyState, pilots: Pilots) -> tuple[Candidate, str]:
    """The fastest candidate, and how it came to be chosen.

    Quick control variates come first, as they often leave nothing to gain. The other estimators
    come next, and a longer search for control variates comes last.
    """
    request, notes = pilots.request, dict[str, str]()
    names = [request.estimator] if request.estimator else list(_CANDIDATES)
    first = Candidate(_first(steady, pilots, names, notes))
    pilots.latest = first.trial
    building = build_seconds(operations(first.trial.sampler), steady.model)
    if request.controls:
        first = with_controls(first, pilots, 3 * building)
    best, pilots.latest = first, first.trial
    # A finite difference usually gains more where it gains at all, and leaves less at stake.
    for name in reversed(names):
        rival = _rival(first, name, pilots)
        if isinstance(rival, str):
            notes[name] = rival
            continue
        notes[name] = f"would take about {in_words(rival.seconds)}"
        if rival.seconds < 0.8 * best.trial.seconds:
            best, pilots.latest = Candidate(rival, first.fit), rival
    # Rich controls leave so little variance that the cheapest step wins, which is the first's.
    while request.controls and best.trial.seconds > _SECOND_SEARCH * building:
        first, earlier = with_controls(first, pilots), first
        if first is earlier:
            break
        if first.trial.seconds < best.trial.seconds:
            best, pilots.latest = first, first.trial
    notes[first.trial.sampler.estimator] = f"would take about {in_words(first.trial.seconds)}"
    return best, "; ".join(f"{name} {notes[name]}" for name in _CANDIDATES if name in notes)
