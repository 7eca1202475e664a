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
from linresp.runs.sequential import SECOND_OPINION_SHARE, SequentialRun
from linresp.transforms.perturbation import perturbed, push_symbol

#: The first try's share of the run's nominal time is kept within these seconds.
_LEAST_SECONDS, _MOST_SECONDS = 0.02, 60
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
#: The trajectories have seen a far basin once they have had the time for this many passages.
_PASSAGES = 20


class _EveryNoise(ProgramBuilder):
    """A builder whose program draws even the noises that are thought to act on nothing."""

    def build(self) -> Program:
        return replace(super().build(), silent=frozenset())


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


class _RebuiltChain:
    """The plain chain, with each field forcing as a constant and θ's parameters kept apart."""

    def __init__(self, run: SequentialRun) -> None:
        self._run, steady, estimator = run, run.steady, run.plan.estimator
        self._pushes = steady.conditions().natural_pushes
        cost = operations(estimator) / len(estimator.steps)
        seconds = SECOND_OPINION_SHARE * run_seconds(run.pilots.runner.path_steps, cost)
        self._seconds = np.clip(seconds, _LEAST_SECONDS, _MOST_SECONDS)
        # A push may move a wall past the start, which the first step then brings back.
        self._given = steady.discretisation.given.altered(walls={})
        labels = enumerate(steady.model.variations.items())
        self._fields = {name: push_symbol(j) for j, (name, v) in labels if v.parameter is None}
        scalars = (p for p in self._given.parameter_values if not shape_of(p))
        self._own = {p: sp.Symbol(f"observed_{p}", real=True) for p in scalars}
        pushed = perturbed(steady.model, self._fields)
        builder = _EveryNoise(pushed)
        # Of the answer's schemes, only one that steps over a stiff friction cannot be replaced.
        plain = ["baoab", "heun", "euler"] if has_constant_noise(pushed) else ["euler"]
        names = [estimator.scheme.name] if estimator.scheme.explicit_drift else plain
        for name in names:
            try:
                scheme = projected(SCHEMES[name], steady.discretisation.constraints)
                builder.add_chain(build_step(pushed, scheme, []))
                break
            except InputError:
                if name == names[-1]:
                    raise
        builder.add_sums(map(substitution(self._own), builder.observables))
        self._sampler = Sampler(builder, "double")

    def _pushed(self, forcing: str, push: float) -> Sampler:
        """The sampler with one forcing at that strength."""
        given = rebuilt = self._given
        variation, values = given.variations[forcing], {}
        if variation.parameter is None:
            values[self._fields[forcing]] = push
        else:
            rebuilt = given.moved(forcing, push)
        observed = (rebuilt if variation.total else given).parameter_values
        values |= rebuilt.parameter_values | {own: observed[p] for p, own in self._own.items()}
        start = replace(steady_start(rebuilt), centre=self._sampler.start.centre)
        return self._sampler.with_values(values).started(start)

    def tried(self, j: int, level: int, aim: Array) -> _Try | None:
        """Try the forcing j at one level, with noise down to `aim` if the budget allows."""
        steady, pilots, sampler = self._run.steady, self._run.pilots, self._sampler
        model, relaxation, fewest = self._given, steady.relaxation, 2 * steady.fewest
        forcing = list(model.variations)[j]
        push = _PUSH * self._pushes[j]
        # A table's direction is as large as its entries.
        if size := abs(model.varied_value(forcing)) or forcing in model.directions:
            push = min(push, _PARAMETER_SHARE * size)
        push /= 2**level
        # At a low order the bias falls slowly, so the first refinement is larger.
        is_accurate = sampler.scheme.order > 1 and steady.is_regular
        step = steady.step / (2**level if is_accurate else (2, 8, 16)[level])
        # The pilots' states spare the wait, but a varied parameter may set the start.
        resumes = steady.resumes and forcing in self._fields
        wait = 0.0 if resumes else relaxation.settling_time
        wait += times_to_forget(SLIGHT) * (level + 1) * relaxation.time
        burn_in = math.ceil(wait / step)
        budget = self._seconds * _BUDGETS[level]
        steps = budget / len(model.forcings) / run_seconds(2, operations(sampler))
        # A try is left out if its fewest trajectories would take what the next may.
        longest = _BUDGETS[1] * steps / fewest - burn_in
        if longest < burn_in:
            return None
        # Part of a wait that was spared goes into the average.
        least = min(2 * burn_in, longest) if resumes else burn_in
        horizon = int(np.clip(steps / (2 * MAX_LANES) - burn_in, least, _HORIZON * burn_in))
        most = max(fewest, int(steps / (burn_in + horizon)))
        passage = steady.basins.passages[0] if steady.basins and not steady.is_incomplete else 0
        if level and most * horizon * step < _PASSAGES * passage < math.inf:
            return None
        sides = [self._pushed(forcing, sign * push) for sign in (1, -1)]
        sides = [side.resumed(relaxation.ends) for side in sides] if resumes else sides
        key = stream_key(pilots.request.seed, f"second opinion {j} {level}")
        records = (burn_in, burn_in + horizon)

        def means(recorded: Records) -> list[Array]:
            return [sums_since(recorded, 0)[: sampler.shape[0]] / horizon]

        averages = np.empty((2, sampler.shape[0], 0))
        wanted = min(most, 2 * MAX_LANES)
        while True:
            more = range(averages.shape[-1], wanted)
            new = [side.gathered(pilots.runner, step, records, key, more, means) for side in sides]
            averages = np.concatenate([averages, np.concatenate(new)], axis=-1)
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
    visible = VISIBLE * np.abs(answer)
    aim = np.maximum(tolerance, visible)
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
        if len(tries) > 1:
            if np.all(gap <= _allowance(tries, answer) + slack):
                break
            # The last try takes all of its budget, so that it sees as much as it can.
            aim = 0 * aim
        elif np.all(gap <= (crude := found.noise + slack + visible)):
            # A larger gap would have had to stand out in the next try as well.
            return found.value, found.noise + crude
        else:
            # The second must resolve the gap well, and an eighth of it does.
            aim = np.maximum(gap / 8, aim)
    return (tries[-1].value, _allowance(tries, answer) + slack) if tries else None


def second_opinion(run: SequentialRun) -> Check:
    """The largest disagreement with the answer, over what the errors of both allow."""
    model = run.steady.discretisation.given
    rows = _reported_rows(model)
    answer = model.along_directions(run.estimates.value[rows])
    # Below the schemes' order, tries may agree by accident, so the answer's own bias counts too.
    total = run.total + (0 if run.steady.is_regular else run.levels.largest_bias())
    # A direction's random signs average the entries' errors, as far as it has both signs.
    error, tolerance = (
        np.maximum(np.abs(model.along_directions(own)), model.along_directions(own, 2) ** 0.5)
        for own in (total[rows], run.allowed[rows])
    )
    value, allowed = answer.copy(), np.full_like(answer, np.inf)
    with contextlib.suppress(OutOfTime), run.pilots.runner.bounded():
        chain = _RebuiltChain(run)
        for j, column in enumerate(answer.T):
            try_at = functools.partial(chain.tried, j)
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
