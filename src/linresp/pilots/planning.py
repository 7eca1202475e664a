"""From a steady state to a plan: the choice of an estimator, and the run's sizes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from linresp.checks.basins import may_trap
from linresp.checks.principles import LONG_SECONDS, NEGLIGIBLE, VISIBLE, significance
from linresp.checks.resolution import coarseness, resolving_step
from linresp.controls.fit import Fit
from linresp.errors import InputError
from linresp.estimators import SteadyEstimator
from linresp.estimators.chains import localised_forces
from linresp.estimators.costs import in_words, operations, run_seconds
from linresp.estimators.interface import rounded_up, two_digits
from linresp.estimators.moments import TINY, Array
from linresp.estimators.sampler import KEPT_STATES, Timeline
from linresp.estimators.scales import with_formula_rounding, with_formula_sizes
from linresp.model.formulas import Formulas, require_defined
from linresp.pilots.choice import choose
from linresp.pilots.context import Forecast, Pilots, Stage
from linresp.pilots.exploration import HIDDEN_TRANSIENT
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import TRUNCATION_SHARE, Trial, first_round
from linresp.progress import announce

#: The step times the fastest rate: as a rule, and at most. Hard collisions blow up from about 1.2.
_USUAL_RATE, _WIDE_RATE = 0.45, 0.85
#: At that product x, a symmetric scheme's extrapolation leaves x⁴ over this of an oscillator's
#: response. It may take this share of the tolerance.
_QUARTIC_DIVISOR, _QUARTIC_SHARE = 64, 0.5

#: A block adds half its length to the window's variance, and shorter ones cost the kernel more.
_BLOCKS_PER_WINDOW = 8
#: A transient is at most about the natural size, and the horizon averages it down to this share.
_OVERSHOOT = 0.25
#: Long trajectories waste less on burn-in, but the error bar wants about this many of them.
_WANTED_TRAJECTORIES = KEPT_STATES
#: With the biases' noise, the cheapest level needs about this many times the trial's total_time.
_COARSE_EXPOSURE = 2
#: The steps of all levels together, for each at the coarsest: in the first round, and in the end.
_FIRST_LEVELS, _ALL_LEVELS = 3, 20
#: The first round covers this share of what the trial predicts, but for a second at most. It could
#: otherwise stop on a variance that is small by luck.
_FIRST_SHARE = 0.5
#: Where something might hide in the tails, the answer's trajectories get at least these seconds.
_WATCH_SECONDS = 0.08
#: A cost beyond these seconds is announced at once, and not only after the first round.
_WORTH_SAYING = 3
#: With controls they visit this many times the fit's states, counting one in so many steps.
_BEYOND_FIT, _STEPS_APART = 30, 30
#: Exact controls leave constants, so a run of this burn-in and these steps confirms them.
_CONFIRMING = 64, 128


def tolerable_rate(allowed: Array, sizes: Array) -> float:
    """The step times the rate that a run may keep, since two steps cannot measure a term in h⁴."""
    share = _QUARTIC_SHARE * np.min(allowed / (sizes + TINY))
    return np.clip((_QUARTIC_DIVISOR * share) ** 0.25, _USUAL_RATE, _WIDE_RATE)


def _coarsest_step(steady: SteadyState, order: float, pilots: Pilots, rate: float) -> float:
    """The answer's step: up to twice the pilots', if only a smooth rate limits it."""
    discretisation = steady.discretisation
    usual = steady.step / discretisation.stretch
    if order < 2 or discretisation.edges:
        return usual
    wider = steady.step * (2 if pilots.limits.step == math.inf else 1)
    sampler, relaxation = discretisation.sampler, steady.relaxation
    if (excess := coarseness(steady.model, sampler, wider, relaxation.ends, rate)) > 1:
        wider = two_digits(wider / excess)
    resolving = resolving_step(steady.model, sampler, wider, relaxation.ends, relaxation.peaks[1:])
    # The pilots' step has passed its checks, and only a stricter rate than theirs can lower it.
    return max(resolving, steady.step if rate == _WIDE_RATE else usual)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How the answer is to be sampled.

    Attributes:
        timeline: at the coarsest step. Finer ones halve it.
        window: in blocks, or 0 where the estimator has none.
        order: of the step's bias.
        truncation_error: what the window and rounding are expected to leave.
        sizes: the responses' natural sizes.
        total_time: the least total time to simulate.
        settings: what the result says of the choice.
        fit: the estimator's control variates.
    """

    steady: SteadyState
    estimator: SteadyEstimator
    timeline: Timeline
    window: int
    order: float
    truncation_error: Array
    sizes: Array
    total_time: float
    settings: dict[str, object]
    fit: Fit | None


def _settings(pilots: Pilots, controls: int, reason: str) -> dict[str, object]:
    """What a result reports of the control variates, and of why its estimator was chosen."""
    return {"controls": controls} | ({} if pilots.request.estimator else {"choice": reason})


def _least_time(trial: Trial, pilots: Pilots) -> float:
    """The total time that the answer must cover, however small its variance seems."""
    steady = trial.steady
    per_second = steady.step / run_seconds(_FIRST_LEVELS, operations(trial.estimator))
    floors = [
        pilots.limits.total_time,
        min(_FIRST_SHARE * trial.total_time(trial.noise), per_second),
    ]
    if may_trap(steady.model) or localised_forces(steady.model):
        floors.append(_WATCH_SECONDS * per_second)
    if trial.fit:
        # The residuals may be large where the fit saw nothing, so the answer must see much more.
        apart = min(steady.relaxation.spacing, _STEPS_APART * steady.step)
        floors.append(_BEYOND_FIT * trial.fit.residuals.shape[1] * apart)
    return max(floors)


def _burn_in(trial: Trial, window: float) -> float:
    """The time to forget the start and fill the window, and for paths to part."""
    steady, parting = trial.steady, 0.0
    time, settling = steady.relaxation.time, steady.settling_time
    if trial.estimator.is_pathwise:
        # A small response may overshoot on its way. The wait from the start usually covers that.
        size = np.maximum(
            np.abs(trial.estimates.value), 0 if settling else _OVERSHOOT * steady.sizes
        )
        shares = size / (TRUNCATION_SHARE * trial.allowed)
        parting = time * math.log(np.clip(shares.max(), 1, 1 / np.finfo(float).eps))
    return max(settling + max(window, parting), HIDDEN_TRANSIENT * time)


def _for_trials(steady: SteadyState, pilots: Pilots) -> SteadyState:
    """The steady state at the trials' step, which for a large model is the answer's wider one."""
    if not steady.relaxation.is_large:
        return steady
    is_wide = steady.discretisation.stretch > 1
    step = _coarsest_step(
        steady, steady.order(None), pilots, _WIDE_RATE if is_wide else _USUAL_RATE
    )
    return replace(steady, step=step, has_wide_step=is_wide and step > steady.step)


def _answers_step(explored: SteadyState, trial: Trial, pilots: Pilots) -> float:
    """The step of the answer's coarsest run."""
    steady, rate = trial.steady, _USUAL_RATE
    if steady.discretisation.stretch > 1:
        if pilots.can_halve_step:
            sizes = np.maximum(np.abs(trial.estimates.value), _OVERSHOOT * trial.sizes)
            rate = tolerable_rate(trial.allowed, sizes)
        is_settled = rate == _WIDE_RATE and trial.order >= 2
    else:
        is_settled = steady.relaxation.is_large or trial.seconds < LONG_SECONDS
    return steady.step if is_settled else _coarsest_step(explored, trial.order, pilots, rate)


def _sampled_plan(explored: SteadyState, pilots: Pilots) -> Stage[Plan]:
    """Choose by trials, and then size the step, the window and the trajectories for the choice."""
    steady = _for_trials(explored, pilots)
    trial, reason = yield from choose(steady, pilots)
    trial.refuse_zero_divisors()
    yield Forecast(trial.seconds)
    if trial.seconds > _WORTH_SAYING:
        announce(f"Predicted cost: about {in_words(trial.seconds)} on two cores, from the trials.")
    step = _answers_step(explored, trial, pilots)
    block = max(2, math.ceil(trial.window / step / _BLOCKS_PER_WINDOW))
    blocks = math.ceil(trial.window / step / block)
    window = blocks * block * step
    burn_in = math.ceil(_burn_in(trial, window) / step)
    total_time = _least_time(trial, pilots)
    affordable = pilots.runner.time_left / run_seconds(_ALL_LEVELS, operations(trial.estimator))
    steps = min(max(total_time, trial.total_time(trial.noise)) / step, affordable)
    is_large = steady.relaxation.is_large
    wanted = first_round(steady) / _COARSE_EXPOSURE if is_large else _WANTED_TRAJECTORIES
    # Once the burn-in is a small part of a trajectory, a longer one saves little more.
    each = np.clip(steps / wanted, burn_in, burn_in / VISIBLE)
    return Plan(
        steady=steady,
        estimator=trial.estimator,
        timeline=Timeline.aligned(step, burn_in, block * math.ceil(each / block), block),
        window=blocks,
        order=trial.order,
        truncation_error=trial.rounding + (trial.tail.error(window) if blocks else 0),
        sizes=trial.sizes,
        total_time=total_time,
        settings=_settings(pilots, trial.controls, reason),
        fit=trial.fit,
    )


def _exact_plan(steady: SteadyState, fit: Fit, pilots: Pilots) -> Plan:
    """A short run that confirms exact controls, which leave constants at any state."""
    kinds = pilots.request.candidates(steady.model)
    # The first has shown that it applies, if it ran the pilots. The last needs least of the model.
    kind = kinds[0 if isinstance(steady.discretisation.sampler, SteadyEstimator) else -1]
    estimator = steady.discretisation.estimator(kind, fit.controlled())
    estimator = estimator.preset(steady.conditions(pilots.limits.setting)).centred_on(fit.means)
    formulas = Formulas(steady.model, fit.means, fit.averaged.mean(axis=-1))
    states = steady.relaxation.visited
    remainder = fit.rounding_error(steady.sizes) + significance() * fit.averaged.std(axis=-1)
    remainder = with_formula_rounding(formulas, states, remainder)
    require_defined(steady.model, formulas.means, formulas.rows, remainder)
    reason = "the control variates are exact for a linear model, so any estimator serves"
    return Plan(
        steady=steady,
        estimator=estimator,
        timeline=Timeline(steady.step, *_CONFIRMING, _BLOCKS_PER_WINDOW),
        window=0,
        order=steady.order(estimator.weight),
        truncation_error=remainder,
        sizes=with_formula_sizes(formulas, states, steady.sizes),
        total_time=0,
        settings=_settings(pilots, fit.size, reason),
        fit=fit,
    )


def make_plan(steady: SteadyState, pilots: Pilots) -> Stage[Plan]:
    """Choose the estimator and the sizes of the run."""
    if steady.exact:
        plan = _exact_plan(steady, steady.exact, pilots)
    else:
        plan = yield from _sampled_plan(steady, pilots)
    goal = pilots.goal
    if not goal.relative and np.any(plan.truncation_error > goal.absolute / 2):
        rows = steady.model.quantities.is_reported
        # The remedy keeps well clear of the rounding, which another plan would change.
        looser = max(10 * plan.truncation_error[rows].max(), NEGLIGIBLE * plan.sizes[rows].max())
        raise InputError(
            f"The tolerance {np.min(goal.absolute):g} is below what rounding allows for this "
            f"model; use --tolerance {rounded_up(looser):g}."
        )
    return plan
