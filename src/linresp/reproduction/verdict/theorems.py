"""The paper's theorems, on every model of the run."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from linresp.estimators.moments import Array
from linresp.inputs.text import counted, listed
from linresp.reproduction.rates import CLEAR, local_slopes
from linresp.reproduction.study.fields import STEP_KINDS
from linresp.reproduction.verdict.claim import (
    DIFFERS,
    HOLDS,
    UNRESOLVED,
    Case,
    Claim,
    decide,
    value_span,
    widest,
)
from linresp.reproduction.verdict.run import Run, models
from linresp.reproduction.views import MethodResults, records
from linresp.reproduction.wording import largest, rounded, span

#: A slope may fall short of its order by this much, and has settled if it changes by less.
_SLACK = 0.1

#: The variance's relative standard error is at most this over √s, for a product of two normals.
_VARIANCE_NOISE = math.sqrt(14)
_NO_CURVE = "no experiment has exact errors against h for {}"
_NO_BIAS = "no bias above the solver's own error"
_SLOPES = "{}, the change of slope over one halving"


def _doublings(x: Array, indices: Iterable[int]) -> list[int]:
    """Pick the indices at which the increasing x has about doubled since the last."""
    chosen: list[int] = []
    for index in indices:
        if not chosen or x[index] >= 1.9 * x[chosen[-1]]:
            chosen.append(index)
    return chosen


def order_case(
    name: str, x: Array, errors: Array, noise: Array, order: float, small: float
) -> Case:
    """Whether |error| = O(x^order), from the slope over the first doubling of x.

    Its uncertainty is the change to the next doubling. A low slope refutes nothing until it has
    settled and the error is below `small`, since one that has yet to start falling is flat too.
    """
    clear = np.flatnonzero(abs(errors) > CLEAR * noise)
    if not clear.size and len(x) > 1 and max(noise) * CLEAR < small:
        return Case(name, verdict=HOLDS)
    if len(chosen := _doublings(x, clear)[:3]) < 3:
        return Case(name)
    first, second, _ = local_slopes(x[chosen], errors[chosen])
    error = abs(errors[chosen[0]])
    change = abs(first - second) + 3 * noise[chosen[0]] / error
    # The slope's own error shrinks with x, so its limit lies beyond `first`, away from `second`.
    holds = min(first, 2 * first - second) >= order - _SLACK
    settled = change < _SLACK and error < small
    return Case(name, first, change, decide(holds, settled and first + 3 * change < order - _SLACK))


def _to_zero(x: Array) -> list[float]:
    """The weights that extrapolate a polynomial through these points to zero."""
    return [math.prod(other / (other - own) for other in x if other != own) for own in x]


def limit_case(name: str, x: Array, errors: Array, noise: Array, target: float) -> Case:
    """Whether the error tends to 0, by a cubic through the first four doublings of x.

    The uncertainty is the gap to the quadratic's value, and the solver's error as amplified.
    """
    if len(chosen := _doublings(x, range(len(x)))[:4]) < 4:
        return Case(name)
    cubic, quadratic = _to_zero(x[chosen]), _to_zero(x[chosen[:3]])
    limit = float(errors[chosen] @ cubic)
    uncertainty = float(abs(limit - errors[chosen[:3]] @ quadratic) + noise[chosen] @ np.abs(cubic))
    scale = max(abs(target), *abs(errors))
    if scale <= CLEAR * max(noise):
        return Case(name, limit, uncertainty, HOLDS)
    sharp = uncertainty < 1e-3 * scale
    # A step far longer than the relaxation time sees no response at all, however it is halved.
    responds = abs(target + errors[0]) > 0.1 * abs(target)
    # The two polynomials can agree by chance, so a refutation needs a margin as well.
    apart = abs(limit) > 10 * uncertainty + 1e-6 * scale
    return Case(name, limit, uncertainty, decide(sharp and not apart, sharp and apart and responds))


def _order(series: MethodResults) -> int:
    """The order that the paper proves for this method, or 0."""
    return 1 if series.method == "euler/plain" else 2 if series.about.weight == "modified" else 0


def _solved(run: Run) -> list[MethodResults]:
    """The series with an exact error against the step."""
    return [s for s in run.of_kind(*STEP_KINDS) if len(s.exact) and np.isfinite(s.about.reference)]


def step_order(series: MethodResults, order: int) -> Case:
    """Whether the series' bias is O(h^order)."""
    steps, errors, noise = series.step_errors()
    scale = max(abs(series.about.reference), largest(errors))
    return order_case(series.name, steps, errors, noise, order, 0.1 * scale)


def consistency(run: Run) -> Claim:
    """Every method's expectation tends to ρ."""
    claim = Claim("consistency", "Consistency", "the mean tends to ρ as T → ∞, h → 0", True)
    if not (series := _solved(run)):
        return claim.untested(_NO_CURVE.format("any method"))
    cases = [limit_case(s.name, *s.step_errors(), s.about.reference) for s in series]
    gap, count = largest(c.value for c in cases), len({s.about.model for s in series})
    measured = (
        f"exact means, extrapolated to h = 0, are within {rounded(gap)} of ρ in "
        f"{counted(len(cases), 'case')} on {counted(count, 'model')}"
    )
    return claim.judged(measured, f"{widest(cases, 2)}, from the extrapolation", cases)


def _unbiased(cases: Sequence[Case]) -> bool:
    return all(case.verdict == HOLDS and math.isnan(case.value) for case in cases)


def _orders(claim: Claim, series: Sequence[MethodResults], order: int, method: str) -> Claim:
    if not series:
        return claim.untested(_NO_CURVE.format(method))
    cases, by_model = [], defaultdict(list)
    for one in series:
        cases.append(step_order(one, order))
        by_model[one.about.model].append(cases[-1])
    if _unbiased(cases):
        return claim.judged(_NO_BIAS, "", cases)
    each = listed(
        f"{'no bias' if _unbiased(own) else value_span(own)} ({model})"
        for model, own in by_model.items()
    )
    return claim.judged(f"exact slope as h → 0: {each}", _SLOPES.format(widest(cases)), cases)


def proved_order(run: Run, order: int, bias: str, method: str) -> Claim:
    """An algorithm has its order. The theorem is a bound, so a steeper slope satisfies it."""
    paper = f"Algorithm {order} has a bias O({bias})"
    claim = Claim(f"order-{order}", f"Order {order}", paper, True)
    return _orders(claim, [s for s in _solved(run) if _order(s) == order], order, method)


def taylor_order(run: Run) -> Claim:
    """The weight that is not in the paper has order 2. There is an argument, but no theorem."""
    claim = Claim("taylor-weight", "Order 2 of the taylor weight")
    return _orders(claim, [s for s in _solved(run) if s.about.weight == "taylor"], 2, "this weight")


def correction(run: Run) -> Claim:
    """The correction term is needed if one model loses an order without it. On some it vanishes."""
    claim = Claim("correction", "The correction term", "without it, order 2 is lost")
    series = {s.name: s for s in _solved(run)}
    corrected, cases = [], []
    for name, twin in series.items():
        if bare := series.get(f"{name}-uncorrected"):
            full, case = step_order(twin, 2), step_order(bare, 2)
            needed = full.verdict == HOLDS and case.verdict == DIFFERS
            corrected.append(full)
            cases.append(replace(case, verdict=decide(needed, full.verdict == DIFFERS)))
    if not cases:
        return claim.untested(_NO_CURVE.format("the modified weight with and without it"))
    measured = (
        f"exact slope {value_span(cases)} without it and "
        f"{value_span(corrected)} with it, in {counted(len(cases), 'case')}"
    )
    verdicts = {case.verdict for case in cases}
    verdict = decide(HOLDS in verdicts, DIFFERS in verdicts)
    return claim.judged(measured, _SLOPES.format(widest(corrected + cases)), cases, verdict)


def _growth(name: str, rows: Sequence[Any], limit: float) -> Case:
    """The variance's power of T over the last factor of 4 or more: 0 if bounded, 1 for LR."""
    last = rows[-1]
    earlier = [r for r in rows if r.horizon <= last.horizon / 3.9 and r.variance > 0]
    if not earlier or not last.variance > 0:
        return Case(name)
    width = math.log(last.horizon / earlier[-1].horizon)
    exponent = math.log(last.variance / earlier[-1].variance) / width
    # The two are paired, so their errors are added and not taken in quadrature.
    stderr = 2 * _VARIANCE_NOISE / math.sqrt(last.samples) / width
    # A bounded variance also grows at first: until the start is forgotten and its limit is reached.
    relaxed = abs(last.exact - last.exact_infinite) < 0.1 * abs(last.exact_infinite)
    grows = exponent - 4 * stderr > 0.5 and relaxed and last.variance > 3 * limit
    # Paths that are still trapped in one well have a level variance too, far below the limit.
    level = exponent + 2 * stderr < 0.25 and not last.variance < limit / 3
    return Case(name, exponent, stderr, decide(level, grows))


def bounded_variance(run: Run, order: int) -> Claim:
    """An algorithm's variance stays bounded as the horizon grows."""
    paper = f"Algorithm {order}'s variance is bounded as T → ∞"
    claim = Claim(f"variance-{order}", f"Bounded variance, order {order}", paper, True)
    cases, ratios, horizons = [], [], []
    studied = [s for s in run.of_kind("variance", "centring") if _order(s) == order]
    for series in studied:
        limit = series.about.clr_variance
        for step, own in series.samples.query("estimator == 'clr'").groupby("step"):
            rows = records(own)
            cases.append(_growth(f"{series.name}, h = {step}", rows, limit))
            horizons.append(rows[-1].horizon)
            if limit > 0:
                ratios.append(rows[-1].variance / limit)
    if all(math.isnan(case.value) for case in cases):
        return claim.untested("no experiment follows this method's variance over a range of T")
    measured = f"it goes as T to the power {value_span(cases)} up to T = {span(horizons, None)}"
    if ratios:
        measured += f", and is then {span(ratios)} of its predicted limit"
    measured += f" ({models(studied)})"
    return claim.judged(measured, f"{widest(cases)} on the power (standard error)", cases)


def finite_horizon(run: Run) -> Claim:
    """The bias of a finite horizon falls at least as fast as 1/√T."""
    claim, cases = Claim("horizon", "The finite horizon", "it adds a bias O(1/√T)", True), []
    for series in run.of_kind("horizon", "variance", "centring"):
        for step, rows in series.exact.groupby("step"):
            limit, finite = rows["exact"].iloc[-1], rows.iloc[-2::-1]
            x, biases, noise = np.array(
                [1 / finite["horizon"], finite["exact"] - limit, 2 * finite["solver_error"]]
            )
            case = order_case(
                f"{series.name}, h = {step}", x, biases, noise, 0.5, 0.01 * abs(limit)
            )
            # An experiment with too short a range of horizons has no slope, and says nothing.
            if case.verdict != UNRESOLVED or not math.isnan(case.value):
                cases.append(case)
    if not cases:
        return claim.untested("no experiment has exact values over a range of T")
    if _unbiased(cases):
        return claim.judged(_NO_BIAS, "", cases)
    measured = (
        f"the exact bias goes as T to the power {value_span(cases, -1)} at the longest "
        f"horizons, in {counted(len(cases), 'case')}"
    )
    return claim.judged(measured, f"{widest(cases)}, the change of slope over one doubling", cases)
