"""The third stage: the estimator, its setting and its control variates, by predicted time.

A fit on stored states is cheap, and predicts the variance roughly. Only a basis that promises to
pay for its kernel is compiled, and only its own trial can make it the choice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from linresp.checks.principles import PILOT_SHARE
from linresp.controls.bases import Bases, is_settled
from linresp.controls.family import Family, FormulaFamily
from linresp.controls.fit import Fit, fit_controls
from linresp.errors import InputError
from linresp.estimators import SteadyEstimator
from linresp.estimators.costs import build_seconds, fit_seconds, in_words, operations
from linresp.estimators.interface import Untrusted
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence, PlainSampler, Sampler
from linresp.estimators.scales import natural_pushes
from linresp.model import Model
from linresp.pilots.context import Forecast, Pilots, Stage
from linresp.pilots.steady_state import SteadyState
from linresp.pilots.trial import TRUNCATION_SHARE, Trial, trial_seconds
from linresp.progress import enter_stage

#: The seconds that it takes to set up a kind of basis.
_LEAST_SECONDS = 0.02
#: Beyond this many variables, the model's own terms are more likely to pay than polynomials.
_MANY_VARIABLES = 6
#: Poor controls cancel large terms, which adds to the step's bias. So they must halve the time.
_LEAST_GAIN = 0.5
#: The step's bias differs with the controls, by up to about this share of the response.
_BIAS_SLACK = 0.2
#: With its building, a fit must promise less than this share of the time of the best so far.
_FURTHER_GAIN = 0.9
#: The next basis takes this many times the last one's formulas: of terms, and of any other kind.
_TERMS_GROWTH, _GROWTH = 8, 1.5
#: A variance up to this many times that of independent states counts as uncorrelated.
_UNCORRELATED = 1.25

#: About how many trials it takes to tune an estimator.
_TRIALS = 5
#: Predictions are rough, so another estimator must take less than this share of the time.
_CLEAR_GAIN = 0.8
#: The first search for control variates takes as long as building this many kernels.
_FIRST_SEARCH = 3
#: A push on more variables than this far outweighs the second path and third run that it needs.
_MANY_PUSHED = 50


def _asymptotic_variance(trial: Trial, values: Array) -> Array:
    """Roughly what terms of the plain responses add to the asymptotic variance of every row.

    They come as (row, forcing, state), at the held-out states, which resolve only slow motion.
    """
    steady = trial.steady
    if steady.model.quantities.formulas:
        values = np.broadcast_to(values, (*steady.sizes.shape, values.shape[-1]))
        values = np.concatenate([values, trial.formulas.changes(0 * values[:, 0], values)])
    length, spacing = steady.relaxation.states.shape[-1], steady.relaxation.spacing
    means = values.reshape(*values.shape[:-1], -1, length).mean(axis=-1)
    variance = values.var(axis=-1)
    slow = np.maximum(length * means.var(axis=-1) - _UNCORRELATED * variance, 0) * spacing
    return slow + _UNCORRELATED * math.sqrt(steady.step * spacing) * variance


def basis_series(steady: SteadyState) -> tuple[list[Family], dict[str, Iterable[list[Family]]]]:
    """The user's own functions, and by name each series of growing bases that can join them."""
    model = steady.model
    confined = is_settled(steady.relaxation.states) | (model.domain.periods > 0)
    if steady.basins and steady.basins.strays is not None:
        confined &= ~steady.basins.strays
    bases = Bases(model, steady.relaxation.states, confined)
    own = bases.admitted(model.controls)
    given: list[Family] = [FormulaFamily(model, own)] if own else []
    return given, {
        "own": [[]] if own else [],
        "polynomials": bases.polynomials(),
        "steps": bases.steps(),
        "terms": bases.terms(),
        "local terms": bases.local_terms(),
    }


def _bases(
    steady: SteadyState, may_spend: Callable[[float], bool], larger_than: int
) -> Iterator[tuple[list[Family], tuple[str, int]]]:
    """Growing bases with their recipes: the user's own, beside each kind that `Bases` has."""
    model = steady.model
    points = int(steady.relaxation.visited.shape[1] * model.repeats)
    given, kinds = basis_series(steady)
    order = ["polynomials", "steps", "terms"]
    if model.has_arrays:
        # Only stored plans still name the "terms" of such a model.
        order = ["local terms"]
    elif model.dimension > _MANY_VARIABLES:
        order = ["terms", "polynomials", "steps"]
    for kind in ["own", *order]:
        if kind != "own" and not may_spend(_LEAST_SECONDS):
            return
        for place, families in enumerate(kinds[kind]):
            size = sum(map(len, given + families))
            formulas = sum(f.operations() for f in families if isinstance(f, FormulaFamily))
            if size <= larger_than and not formulas:
                continue
            if not may_spend(fit_seconds(size, points, len(model.forcings))):
                break
            yield given + families, (kind, place)
            # Each generation of terms is several times the last, and deriving it is the work.
            growth = _TERMS_GROWTH if kind.endswith("terms") else _GROWTH
            if not may_spend(build_seconds(growth * formulas, model) - build_seconds(0, model)):
                break


def _prediction(trial: Trial, fit: Fit) -> tuple[float, float]:
    """The seconds to build and try the fit, and those that the answer would then take."""
    steady, more, noise = trial.steady, fit.operations, trial.noise
    if trial.fit:
        more, observed = max(more - trial.fit.operations, 0), trial.fit.residuals
        averaged = _asymptotic_variance(trial, trial.fit.averaged)
        # Both are rough, so their difference is taken to be at least a quarter of the noise.
        noise = np.maximum(noise - averaged, noise / 4)
    else:
        observed = steady.model.observe(steady.relaxation.visited[:, -fit.residuals.shape[1] :])
    before, after = (_asymptotic_variance(trial, r[:, None]) for r in (observed, fit.residuals))
    share = np.where(before > 0, after / before, 1)
    noise = noise * share + _asymptotic_variance(trial, fit.averaged)
    cost = operations(trial.estimator) + trial.estimator.evaluations * more
    setting_up = build_seconds(cost, steady.model) + trial_seconds(steady, cost)
    return setting_up, trial.seconds_with(noise, cost)


def _tried(start: Trial, fit: Fit, pilots: Pilots) -> Trial:
    """The fit's own trial, if it is faster and gives the same responses; otherwise `start`."""
    try:
        estimator = start.steady.discretisation.estimator(type(start.estimator), fit.controlled())
        estimator = estimator.with_values(start.estimator.extra_values).centred_on(fit.means)
        trial = pilots.trial(start.steady, estimator, fit)
    except (Divergence, InputError):
        return start
    is_precise = np.all(
        trial.rounding <= np.maximum(TRUNCATION_SHARE * trial.allowed, start.rounding)
    )
    is_faster = trial.seconds < _LEAST_GAIN * start.seconds
    return trial if is_faster and is_precise and trial.agrees_with(start, _BIAS_SLACK) else start


def with_controls(start: Trial, pilots: Pilots, budget: float = math.inf) -> Stage[Trial]:
    """The trial itself, or a faster one with a larger basis. Fits take at most `budget`.

    Nothing is built unless it promises to beat the best trial so far.
    """
    steady = start.steady
    # The controls need the generator's derivative in ε, and a formula for each row and column.
    if steady.model.moves_a_jump or steady.model.has_profiles or steady.model.directions:
        return start
    best: Fit | None = None
    total = remaining = min(start.seconds, pilots.predicted)
    # What a promising fit cost is paid for by its gain, and the search gets a new budget.
    spent = paid = 0.0
    if total < 2 * build_seconds(operations(start.estimator), steady.model):
        return start

    def may_spend(seconds: float) -> bool:
        nonlocal spent
        if spent + seconds > budget or not pilots.can_afford(spent - paid + seconds, remaining):
            return False
        pilots.searched += seconds
        spent += seconds
        return True

    fast_share = min(1.0, steady.step / steady.relaxation.time)
    for families, recipe in _bases(steady, may_spend, start.controls):
        yield from pilots.forecast_if_slow(remaining)
        enter_stage(f"fitting {sum(map(len, families))} control variates")
        fit = fit_controls(steady.model, families, steady.relaxation.visited, fast_share)
        fit = replace(fit, recipe=recipe)
        setting_up, answering = _prediction(start, fit)
        is_in_time = setting_up < PILOT_SHARE * 2 * pilots.runner.time_left
        is_worthy = answering < _LEAST_GAIN * start.seconds
        is_better = setting_up + answering < _FURTHER_GAIN * total
        if is_in_time and is_worthy and is_better:
            best = fit
            total = setting_up + answering
            remaining = answering
            paid = spent
    return _tried(start, best, pilots) if best else start


def _built(kind: type[SteadyEstimator], steady: SteadyState, model: Model) -> SteadyEstimator:
    """The estimator for the model with its controls, unless the steady state rules it out."""
    kind.require(steady.conditions())
    return steady.discretisation.estimator(kind, model)


def _favours_a_push(steady: SteadyState) -> bool:
    """Whether a finite push is sure to win, and so should be tried first.

    That matters where trials are costly. The variance of a weight grows with the number of
    variables that a forcing pushes, which only a large model's natural pushes tell apart.
    """
    whole = natural_pushes(steady.model, steady.relaxation.ends, steady.relaxation.time)
    return bool(np.max(steady.conditions().natural_pushes / whole) ** 2 > _MANY_PUSHED)


def _first(kinds: list[type[SteadyEstimator]], steady: SteadyState, pilots: Pilots) -> Trial:
    """The trial of the first estimator that applies. Each is taken off the list as it is tried."""
    while True:
        try:
            estimator = _built(kinds.pop(0), steady, steady.model)
            return pilots.tuned(steady, estimator.centred_on(steady.relaxation.means), None)
        except (InputError, Untrusted) as error:
            if steady.model.directions:
                raise Untrusted(str(error)) from None
            if not kinds:
                raise


def _tuning_seconds(kind: type[SteadyEstimator], steady: SteadyState, sampler: Sampler) -> float:
    """The time to build and tune an estimator, whose paths each cost what the sampler does."""
    cost = kind.paths(steady.model) * operations(sampler)
    return build_seconds(cost, steady.model) + _TRIALS * trial_seconds(steady, cost)


def _rival(kind: type[SteadyEstimator], first: Trial, pilots: Pilots) -> Stage[Trial | str]:
    """Another estimator's trial with the same controls, or why there is none."""
    estimator, steady = first.estimator, first.steady
    seconds = _tuning_seconds(kind, steady, estimator)
    # A rival that wins saves most of the run, so it gets twice the share. Under a time limit it
    # may be the only hope, and can take half of what is left.
    if seconds > min(2 * PILOT_SHARE * pilots.predicted, pilots.runner.time_left / 2):
        return "was not worth a trial"
    pilots.searched += seconds
    yield from pilots.forecast_if_slow(pilots.predicted)
    try:
        rival = _built(kind, steady, estimator.model).centred_on(estimator.start.centre)
        return pilots.tuned(steady, rival, first.fit)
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
    request = pilots.request
    kinds = request.candidates(steady.model)
    notes = dict.fromkeys(kinds, "does not apply")
    if _favours_a_push(steady):
        kinds.sort(key=lambda kind: not kind.has_push)
    if isinstance(plain := steady.discretisation.sampler, PlainSampler):
        # With many forcings, even the first trial may take longer than a solver.
        yield Forecast(_tuning_seconds(kinds[0], steady, plain))
    pilots.best = first = _first(kinds, steady, pilots)
    first.refuse_zero_divisors()
    building = build_seconds(operations(first.estimator), steady.model)
    if request.controls:
        pilots.best = first = yield from with_controls(first, pilots, _FIRST_SEARCH * building)
    # One that gains leaves the others a smaller budget. So the cheapest comes first, and among
    # equals the last, which needs least of the model and usually gains more.
    for kind in sorted(kinds, key=lambda kind: -kind.paths(steady.model))[::-1]:
        rival = yield from _rival(kind, first, pilots)
        if isinstance(rival, str):
            notes[kind] = rival
            continue
        notes[kind] = f"would take about {in_words(rival.seconds)}"
        if rival.seconds < _CLEAR_GAIN * pilots.predicted:
            pilots.best = rival
    # Rich controls leave so little variance that the cheapest step wins, which is the first's.
    while request.controls and pilots.can_afford(2 * building):
        first, earlier = (yield from with_controls(first, pilots)), first
        if first is earlier:
            break
        if first.seconds < pilots.predicted:
            pilots.best = first
    notes[type(first.estimator)] = f"would take about {in_words(first.seconds)}"
    return pilots.best, "; ".join(f"{kind.name} {note}" for kind, note in notes.items())
