"""The third stage: the estimator, its setting and its control variates, by predicted time."""

from __future__ import annotations

from dataclasses import dataclass, replace

from linresp.controls.fit import Fit
from linresp.errors import InputError, RunError
from linresp.estimators.finite_difference import DifferenceSampler
from linresp.estimators.path_kernel import PathKernelSampler
from linresp.estimators.sampler import Divergence
from linresp.estimators.steady import SteadySampler
from linresp.model import Model
from linresp.progress import enter_stage
from linresp.tuning.costs import build_seconds, in_words, operations
from linresp.tuning.damping import tune_damping
from linresp.tuning.growth import rounding_floor, with_controls
from linresp.tuning.pilots import Pilots
from linresp.tuning.push import tune_push
from linresp.tuning.scene import Scene
from linresp.tuning.subject import steady_sampler
from linresp.tuning.trial import Trial, trial_seconds

_CANDIDATES = ("windowed", "path-kernel", "finite-difference")
#: Another estimator is tried if that takes no more than this share of the predicted time.
_PILOT_SHARE = 0.2
#: About how many trials it takes to tune one.
_TRIALS = 5


@dataclass(frozen=True)
class Choice:
    """The winning trial, the number of its control variates, and how it came to win."""

    trial: Trial
    controls: int
    reason: str


def _sampler(scene: Scene, estimator: str, model: Model, pilots: Pilots) -> SteadySampler:
    base = scene.subject.sampler
    if isinstance(base, SteadySampler) and base.estimator == estimator and model is scene.model:
        return base
    if estimator == "path-kernel" and (scene.leans_on_floor or scene.subject.is_projected):
        raise InputError(
            "The path-kernel estimator cannot follow a path near a pole, or on a constraint; "
            "use --estimator finite-difference."
        )
    request = pilots.request
    sampler = steady_sampler(estimator, model, base.scheme, request.weight, request.precision)
    return sampler.started(base.start)


def tuned(scene: Scene, sampler: SteadySampler, pilots: Pilots) -> Trial | None:
    """A trial of the sampler at its best setting, or None if it has none that can be trusted."""
    enter_stage(f"trying the {sampler.estimator} estimator")
    sampler = sampler.centred_on(scene.relaxation.means)
    if isinstance(sampler, PathKernelSampler):
        return tune_damping(scene, sampler, pilots)
    if isinstance(sampler, DifferenceSampler):
        return tune_push(scene, sampler, pilots)
    return Trial.of(scene, sampler, pilots)


def untrusted() -> RunError:
    """The refusal where no damping tames the tangent."""
    return RunError(
        "At every damping a few rare paths carry the tangent, because the noise does not reach "
        "where paths part; use --estimator finite-difference."
    )


def _first(scene: Scene, pilots: Pilots, names: list[str], notes: dict[str, str]) -> Trial:
    """The trial of the first estimator that applies. Each name is taken off as it is tried."""
    while True:
        name = names.pop(0)
        try:
            if trial := tuned(scene, _sampler(scene, name, scene.model, pilots), pilots):
                return trial
            refusal: Exception = untrusted()
        except InputError as error:
            refusal = error
        if not names:
            raise refusal
        notes[name] = "does not apply"


def _rival(best: Trial, fit: Fit | None, name: str, pilots: Pilots) -> Trial | str:
    """Another estimator's trial with the same controls, or why there is none."""
    scene, model = best.scene, best.sampler.model if fit else best.scene.model
    cost = (1 + len(model.forcings)) * operations(best.sampler)
    seconds = build_seconds(cost) + _TRIALS * trial_seconds(scene, cost)
    if seconds > _PILOT_SHARE * min(best.seconds, pilots.runner.time_left):
        return "was not worth a trial"
    try:
        centred = replace(
            scene, relaxation=replace(scene.relaxation, means=best.sampler.start.centre)
        )
        trial = tuned(centred, _sampler(scene, name, model, pilots), pilots)
    except InputError:
        return "does not apply"
    except Divergence:
        return "diverged"
    if trial is None:
        return "could not be trusted"
    return (
        replace(trial, rounding=trial.rounding + rounding_floor(fit, scene.sizes)) if fit else trial
    )


def choose(scene: Scene, pilots: Pilots) -> Choice:
    """Try the first estimator that applies, then control variates, then the other estimators."""
    request, notes = pilots.request, dict[str, str]()
    names = [request.estimator] if request.estimator else list(_CANDIDATES)
    best, fit = _first(scene, pilots, names, notes), None
    pilots.latest = best
    if request.controls:
        best, fit = with_controls(best, pilots)
    notes[best.sampler.estimator] = f"would take about {in_words(best.seconds)}"
    for name in names:
        rival = _rival(best, fit, name, pilots)
        if isinstance(rival, str):
            notes[name] = rival
            continue
        notes[name] = f"would take about {in_words(rival.seconds)}"
        if rival.seconds < 0.8 * best.seconds:
            best = pilots.latest = rival
    reason = "; ".join(f"{name} {note}" for name, note in notes.items())
    return Choice(best, 0 if fit is None else fit.first.shape[1], reason)
