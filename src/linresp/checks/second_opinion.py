"""A second opinion on an answer: a plain finite difference of the model, rebuilt as `--set` would.

It takes no symbolic derivative, draws every noise, and has no control variates, so it does not
share the answer's shortcuts. It is crude, and most of its disagreements are its own bias. So one
counts only if it survives a smaller step and push and a longer burn-in, twice.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.checks.evidence import Evidence
from linresp.checks.principles import (
    FALSE_ALARMS,
    GROWTH,
    SLIGHT,
    VISIBLE,
    significance,
    times_to_forget,
)
from linresp.engine import OutOfTime, Program, Records, stream_key
from linresp.engine.kernel import MAX_LANES
from linresp.errors import InputError
from linresp.estimators.chains import ProgramBuilder, steady_start
from linresp.estimators.costs import operations, run_seconds
from linresp.estimators.moments import FEWEST_EFFECTIVE, TINY, Array, effective_count
from linresp.estimators.sampler import Divergence, Sampler, sums_since
from linresp.expressions.arrays import shape_of
from linresp.expressions.differential import substitution
from linresp.methods import SCHEMES, build_step
from linresp.methods.calculus import has_constant_noise
from linresp.methods.projection import projected
from linresp.model import Model
from linresp.model.formulas import Formulas
from linresp.result import Check
from linresp.transforms.perturbation import perturbed, push_symbol

#: Its first try gets this share of the run's nominal time, within these seconds.
SECOND_OPINION_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.06, 0.02, 60
#: Each try may take this many times that. The last comes only before a warning.
_BUDGETS = (1, 3, 30)
#: The first push, as a share of the natural one, and at most of a parameter's own value.
_PUSH, _PARAMETER_SHARE = 0.15, 0.25
#: A trajectory is averaged for up to this many times its burn-in.
_HORIZON = 3
#: A disagreement below this share of the answer is put down to the crude method.
_SLACK = 0.005
#: With one try only, its bias is unknown, and taken to be this share of the value.
_UNMEASURED_BIAS = 0.5
#: The two paths may part too rarely to be seen. No more than this many partings go unseen so often.
_UNSEEN = -math.log(FALSE_ALARMS)


@dataclass(frozen=True, kw_only=True)
class Question:
    """What the second opinion takes from the answer and its pilots.

    Attributes:
        model: as it was given, with nothing put in its place.
        constraints: the functions that the chain is held to, where it would otherwise drift off.
        error: the answer's total error. Unless `is_smooth`, tries at several steps may agree by
            accident, so it includes the bias that the answer's own runs showed.
        pushes: the natural size of each forcing.
        is_smooth: whether the schemes keep their order.
        settled: states that spare the `settling_time`, if the answer started from such. A varied
            parameter may set the start, so it gets the rebuilt one.
        least_time: the time that trajectories must cover to have seen all of the steady state.
        fewest: the trajectories whose spread makes a bound.
        seconds: the nominal time of the run so far.
    """

    model: Model
    constraints: tuple[sp.Expr, ...]
    error: Array
    pushes: Array
    step: float
    is_smooth: bool
    relaxation_time: float
    settling_time: float
    settled: Array | None
    least_time: float
    fewest: int
    seconds: float


class _EveryNoise(ProgramBuilder):
    """A builder whose program draws even the noises that are thought to act on nothing."""

    def build(self) -> Program:
        return replace(super().build(), silent=frozenset())


class _RebuiltChain:
    """The plain chain, with each field forcing as a constant and θ's parameters kept apart."""

    def __init__(self, evidence: Evidence, question: Question) -> None:
        # A push may move a wall past the start, which the first step then brings back.
        self._given = question.model.altered(walls={})
        labels = enumerate(evidence.model.variations.items())
        self._fields = {name: push_symbol(j) for j, (name, v) in labels if v.parameter is None}
        scalars = (p for p in self._given.parameter_values if not shape_of(p))
        self._own = {p: sp.Symbol(f"observed_{p}", real=True) for p in scalars}
        pushed = perturbed(evidence.model, self._fields)
        builder = _EveryNoise(pushed)
        # Of the answer's schemes, only one that steps over a stiff friction cannot be replaced.
        own = evidence.estimator.scheme
        plain = ["baoab", "heun", "euler"] if has_constant_noise(pushed) else ["euler"]
        names = [own.name] if own.explicit_drift else plain
        for name in names:
            try:
                scheme = projected(SCHEMES[name], question.constraints)
                builder.add_chain(build_step(pushed, scheme, []))
                break
            except InputError:
                if name == names[-1]:
                    raise
        builder.add_sums(list(map(substitution(self._own), builder.observables)))
        self.sampler = Sampler(builder, "double")

    def pushed(self, forcing: str, push: float) -> Sampler:
        """The sampler with one forcing at that strength."""
        given = rebuilt = self._given
        variation, values = given.variations[forcing], {}
        if variation.parameter is None:
            values[self._fields[forcing]] = push
        else:
            rebuilt = given.moved(forcing, push)
        observed = (rebuilt if variation.total else given).parameter_values
        values |= rebuilt.parameter_values | {own: observed[p] for p, own in self._own.items()}
        start = replace(steady_start(rebuilt), centre=self.sampler.start.centre)
        return self.sampler.with_values(values).started(start)


@dataclass(frozen=True)
class _Try:
    """A difference quotient for each observable, and a bound on its noise."""

    value: Array
    noise: Array


def _reported_rows(model: Model) -> list[int]:
    """The rows of the observables that a result reports, which are all that is compared."""
    return list(model.quantities.responses.values())


def _reported(sampler: Sampler, averages: Array) -> Array:
    """The reported observables. A function of means is its value, plus each trajectory's share."""
    model, mean = sampler.model, averages.mean(axis=1)
    at_rest = np.zeros((*sampler.shape, 1))
    formulas = Formulas(model, sampler.start.centre + mean, at_rest[..., 0])
    values = formulas.values[..., None] + formulas.changes(averages - mean[:, None], at_rest)
    rows = model.quantities.mean_rows[_reported_rows(model)]
    return np.concatenate([averages, np.nan_to_num(values[:, 0])])[rows]


def _quotient(ahead: Array, behind: Array, push: float, errors: float) -> _Try:
    """The central difference, with so many standard errors as the bound on its noise."""
    count = ahead.shape[1]
    quotients = (ahead - behind) / (2 * push)
    noise = errors * quotients.std(axis=1, ddof=1) / math.sqrt(count)
    noise += _UNSEEN * ahead.std(axis=1) / (2 * push * count)
    # Of a rare event, or a heavy tail, so few trajectories say nothing. Of normal
    # values a third carry the variance, so an eighth is well below that.
    is_seen = effective_count(ahead) > min(FEWEST_EFFECTIVE / 2, count / 8)
    return _Try(quotients.mean(axis=1), np.where(is_seen, noise, np.inf))


def _try(
    chain: _RebuiltChain, evidence: Evidence, question: Question, j: int, level: int, aim: Array
) -> _Try | None:
    """Try the forcing j at one level, with noise down to `aim` if the budget allows."""
    model, sampler = question.model, chain.sampler
    forcing = list(model.variations)[j]
    push = _PUSH * question.pushes[j]
    # A table's direction is as large as its entries.
    if size := abs(model.varied_value(forcing)) or forcing in model.directions:
        push = min(push, _PARAMETER_SHARE * size)
    push /= 2**level
    # At a low order the bias falls slowly, so the first refinement is larger.
    is_accurate = sampler.scheme.order > 1 and question.is_smooth
    step = question.step / (2**level if is_accurate else (2, 8, 16)[level])
    settled = question.settled if model.variations[forcing].parameter is None else None
    wait = question.settling_time if settled is None else 0.0
    wait += times_to_forget(SLIGHT) * (level + 1) * question.relaxation_time
    burn_in = math.ceil(wait / step)
    budget = (
        np.clip(SECOND_OPINION_SHARE * question.seconds, _LEAST_SECONDS, _MOST_SECONDS)
        * _BUDGETS[level]
    )
    steps = budget / len(model.forcings) / run_seconds(2, operations(sampler))
    # A try is left out if its fewest trajectories would take what the next may.
    longest = _BUDGETS[1] * steps / question.fewest - burn_in
    if longest < burn_in:
        return None
    # Part of a wait that was spared goes into the average.
    least = burn_in if settled is None else min(2 * burn_in, longest)
    horizon = int(np.clip(steps / (2 * MAX_LANES) - burn_in, least, _HORIZON * burn_in))
    most = max(question.fewest, int(steps / (burn_in + horizon)))
    if level and most * horizon * step < question.least_time:
        return None
    sides = [chain.pushed(forcing, sign * push) for sign in (1, -1)]
    sides = sides if settled is None else [side.resumed(settled) for side in sides]
    key = stream_key(evidence.seed, f"second opinion {j} {level}")
    records = (burn_in, burn_in + horizon)

    def means(recorded: Records) -> list[Array]:
        return [sums_since(recorded, 0)[: sampler.shape[0]] / horizon]

    averages = np.empty((2, sampler.shape[0], 0))
    wanted = min(most, 2 * MAX_LANES)
    while True:
        more = range(averages.shape[-1], wanted)
        fresh = [side.gathered(evidence.runner, step, records, key, more, means) for side in sides]
        averages = np.concatenate([averages, np.concatenate(fresh)], axis=-1)
        ahead, behind = (_reported(sampler, side) for side in averages)
        found = _quotient(ahead, behind, push, significance(len(ahead) * len(model.forcings)))
        if wanted == most or np.all(found.noise <= aim):
            return found
        wanted = min(most, GROWTH * wanted)


def _allowance(tries: Sequence[_Try], answer: Array) -> Array:
    """How far off the last try may be. Its bias is less than its distance from the others."""
    *earlier, last = tries
    if not earlier:
        return last.noise + _UNMEASURED_BIAS * np.maximum(np.abs(last.value), np.abs(answer))
    bias = np.max([np.abs(last.value - other.value) for other in earlier], axis=0)
    return bias + np.hypot(2 * last.noise, np.min([other.noise for other in earlier], axis=0))


def _opinion(
    try_at: Callable[[int, Array], _Try | None], answer: Array, error: Array, tolerance: Array
) -> tuple[Array, Array] | None:
    """Each observable's response to one forcing, and how far from the answer that may lie."""
    slack = error + _SLACK * np.abs(answer)
    # The first try has a visible bias of its own, so it need not resolve less.
    aim = np.maximum(tolerance, VISIBLE * np.abs(answer))
    tries = []
    for level in range(len(_BUDGETS)):
        try:
            found = try_at(level, aim)
        except (Divergence, InputError):
            continue  # The step or the push was too large for the plain chain.
        except OutOfTime:
            break
        if found is None:
            break
        tries.append(found)
        gap = np.abs(found.value - answer)
        crude = found.noise + slack + VISIBLE * np.abs(answer)
        if len(tries) == 1 and np.all(gap <= crude):
            # A larger gap would have had to stand out in the next try as well.
            return found.value, found.noise + crude
        if len(tries) > 1 and np.all(gap <= _allowance(tries, answer) + slack):
            break
        # The last try takes all of its budget, so that it sees as much as it can.
        # The second must resolve the gap well, and an eighth of it does.
        aim = np.maximum(gap / 8, aim) if len(tries) == 1 else 0 * aim
    return (tries[-1].value, _allowance(tries, answer) + slack) if tries else None


def second_opinion(evidence: Evidence, question: Question) -> Check:
    """The largest disagreement with the answer, over what the errors of both allow."""
    model, rows = question.model, _reported_rows(question.model)
    assert evidence.tolerance is not None
    answer = model.along_directions(evidence.estimates.value[rows])
    # A direction's random signs average the entries' errors, as far as it has both signs.
    error, tolerance = (
        np.maximum(np.abs(model.along_directions(own)), model.along_directions(own, 2) ** 0.5)
        for own in (question.error[rows], evidence.tolerance[rows])
    )
    value, allowed = answer.copy(), np.full_like(answer, np.inf)
    with contextlib.suppress(OutOfTime), evidence.runner.bounded():
        chain = _RebuiltChain(evidence, question)
        for j, column in enumerate(answer.T):
            try_at = functools.partial(_try, chain, evidence, question, j)
            if found := _opinion(try_at, column, error[:, j], tolerance[:, j]):
                value[:, j], allowed[:, j] = found
    gap = np.abs(value - answer)
    excess = gap / np.maximum(allowed, TINY)
    worst = np.unravel_index(excess.argmax(), excess.shape)
    name, forcing = list(model.quantities.responses)[worst[0]], list(model.forcings)[worst[1]]
    along = " along a random direction" * (forcing in model.directions)
    # For a table, it is the error that would show if each entry had one of that size.
    seen = (gap + allowed) / model.along_directions(np.ones((1, len(model.columns))), 2) ** 0.5
    seen = np.repeat(seen, list(map(len, model.forcing_columns.values())), axis=1)
    return Check(
        "second-opinion",
        excess[worst],
        1,
        f"A plain finite difference of the rebuilt model gives {value[worst]:.4g} ± "
        f"{allowed[worst]:.2g} for the response of {name!r} to "
        f"{forcing!r}{along}, against {answer[worst]:.4g}, so one of them is wrong",
        "compare the means of two runs at nearby settings before you trust this value",
        detectable=tuple(seen.ravel().tolist()),
    )
