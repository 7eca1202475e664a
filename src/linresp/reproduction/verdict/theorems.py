"""The paper's theorems, on every model of the run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from linresp.inputs.text import counted, listed
from linresp.reproduction.rates import local_slopes
from linresp.reproduction.study.fields import STEP_KINDS
from linresp.reproduction.verdict.claim import (
    DIFFERS,
    HOLDS,
    UNRESOLVED,
    Case,
    Claim,
    Statement,
    decide,
    largest,
    rounded,
    span,
)
from linresp.reproduction.verdict.run import Run, Series, models, step_errors

#: A slope may fall short of its order by this much, and has settled if it changes by less.
SLACK = 0.1
# An error is clear of the solver's own at this ratio, as in `local_slopes`.
_CLEAR = 100

#: The variance's relative standard error is at most this over √s, for a product of two normals.
VARIANCE_NOISE = math.sqrt(14)
_NO_CURVE = "no experiment has exact errors against h for {}"
_NO_BIAS = "no bias above the solver's own error"
_SLOPES = "±{}, the change of slope over one halving"


def spaced(x: Sequence[float], count: int) -> list[int]:
    """Up to `count` indices from the start of the increasing x, about a doubling apart."""
    chosen: list[int] = []
    for index, value in enumerate(x):
        if not chosen or value >= 1.9 * x[chosen[-1]]:
            chosen.append(index)
    return chosen[:count]


def order_case(
    name: str,
    x: Sequence[float],
    errors: Sequence[float],
    noise: Sequence[float],
    order: float,
    small: float,
) -> Case:
    """Whether |error| = O(x^order), from the slope over the first doubling of x.

    Its uncertainty is the change to the next doubling. A low slope refutes nothing until it has
    settled and the error is below `small`, since one that has yet to start falling is flat too.
    """
    clear = [i for i in range(len(x)) if abs(errors[i]) > _CLEAR * noise[i]]
    if not clear and len(x) > 1 and max(noise) * _CLEAR < small:
        return Case(name, math.nan, math.nan, HOLDS)
    chosen = [clear[i] for i in spaced([x[i] for i in clear], 3)]
    if len(chosen) < 3:
        return Case(name, math.nan, math.nan, UNRESOLVED)
    first, second, _ = local_slopes([x[i] for i in chosen], [errors[i] for i in chosen]).tolist()
    change = abs(first - second) + 3 * noise[chosen[0]] / abs(errors[chosen[0]])
    # The slope's own error shrinks with x, so its limit lies beyond `first`, away from `second`.
    holds = min(first, 2 * first - second) >= order - SLACK
    settled = change < SLACK and abs(errors[chosen[0]]) < small
    return Case(name, first, change, decide(holds, settled and first + 3 * change < order - SLACK))


def _to_zero(x: Sequence[float]) -> list[float]:
    """The weights that extrapolate a polynomial through these points to zero."""
    return [math.prod(other / (other - own) for other in x if other != own) for own in x]


def limit_case(
    name: str, x: Sequence[float], errors: Sequence[float], noise: Sequence[float], target: float
) -> Case:
    """Whether the error tends to 0, by a cubic through the first four doublings of x.

    The uncertainty is the gap to the quadratic's value, and the solver's error as amplified.
    """
    chosen = spaced(x, 4)
    if len(chosen) < 4:
        return Case(name, math.nan, math.nan, UNRESOLVED)
    at, values, floor = (np.array([v[i] for i in chosen]) for v in (x, errors, noise))
    cubic, quadratic = _to_zero(at.tolist()), _to_zero(at[:3].tolist())
    limit = float(values @ cubic)
    uncertainty = abs(limit - float(values[:3] @ quadratic)) + float(floor @ np.abs(cubic))
    scale = max(abs(target), *map(abs, errors))
    if scale <= _CLEAR * max(noise):
        return Case(name, limit, uncertainty, HOLDS)
    sharp = uncertainty < 1e-3 * scale
    # A step far longer than the relaxation time sees no response at all, however it is halved.
    responds = abs(target + errors[0]) > 0.1 * abs(target)
    # The two polynomials can agree by chance, so a refutation needs a margin as well.
    apart = abs(limit) > 10 * uncertainty + 1e-6 * scale
    return Case(name, limit, uncertainty, decide(sharp and not apart, sharp and apart and responds))


def _order(series: Series) -> int:
    """The order that the paper proves for this method, or 0."""
    return 1 if series.method == "euler/plain" else 2 if series.weight == "modified" else 0


def solved(run: Run) -> list[Series]:
    """The series with an exact error against the step."""
    series = run.of_kind(*STEP_KINDS)
    return [s for s in series if len(s.exact) and math.isfinite(s.known["reference"])]


def step_order(series: Series, order: int) -> Case:
    """Whether the series' bias is O(h^order)."""
    steps, errors, noise = step_errors(series)
    scale = max(abs(series.known["reference"]), largest(errors))
    return order_case(series.name, steps, errors, noise, order, 0.1 * scale)


def consistency(run: Run) -> Claim:
    """Every method's expectation tends to ρ."""
    claim = Statement("consistency", "Consistency", "the mean tends to ρ as T → ∞, h → 0", True)
    if not (series := solved(run)):
        return claim.untested(_NO_CURVE.format("any method"))
    cases = [limit_case(s.name, *step_errors(s), s.known["reference"]) for s in series]
    gap, count = largest(c.value for c in cases), len({s.model for s in series})
    measured = (
        f"exact means, extrapolated to h = 0, are within {rounded(gap)} of ρ in "
        f"{counted(len(cases), 'case')} on {counted(count, 'model')}"
    )
    uncertainty = rounded(largest(c.uncertainty for c in cases))
    return claim.judged(measured, f"±{uncertainty}, from the extrapolation", cases)


def _unbiased(case: Case) -> bool:
    return case.verdict == HOLDS and math.isnan(case.value)


def _orders(claim: Statement, series: Sequence[Series], order: int, method: str) -> Claim:
    if not series:
        return claim.untested(_NO_CURVE.format(method))
    cases = [step_order(s, order) for s in series]
    if all(map(_unbiased, cases)):
        return claim.judged(_NO_BIAS, "", cases)
    by_model: dict[str, list[Case]] = {}
    for one, case in zip(series, cases, strict=True):
        by_model.setdefault(one.model, []).append(case)
    each = listed(
        f"{'no bias' if all(map(_unbiased, own)) else span(c.value for c in own)} ({model})"
        for model, own in by_model.items()
    )
    uncertainty = _SLOPES.format(rounded(largest(c.uncertainty for c in cases), 1))
    return claim.judged(f"exact slope as h → 0: {each}", uncertainty, cases)


def first_order(run: Run) -> Claim:
    """Algorithm 1. The theorem is an upper bound, so a steeper slope satisfies it."""
    claim = Statement("order-1", "Order 1", "Algorithm 1 has a bias O(h)", True)
    return _orders(claim, [s for s in solved(run) if _order(s) == 1], 1, "euler/plain")


def second_order(run: Run) -> Claim:
    """Algorithm 2, and the general recipe."""
    claim = Statement("order-2", "Order 2", "Algorithm 2 has a bias O(h²)", True)
    return _orders(claim, [s for s in solved(run) if _order(s) == 2], 2, "the modified weight")


def taylor_order(run: Run) -> Claim:
    """The weight that is not in the paper, for which there is an argument but no theorem."""
    claim = Statement("taylor-weight", "Order 2 of the taylor weight", "not in the paper")
    return _orders(claim, [s for s in solved(run) if s.weight == "taylor"], 2, "this weight")


def correction(run: Run) -> Claim:
    """One model that loses an order without the term shows the need; it vanishes on others."""
    claim = Statement("correction", "The correction term", "without it, order 2 is lost")
    series = {(s.experiment, s.scheme, s.weight): s for s in solved(run)}
    pairs = [
        (step_order(series[name, scheme, "modified"], 2), step_order(bare, 2))
        for (name, scheme, weight), bare in series.items()
        if weight == "modified-uncorrected" and (name, scheme, "modified") in series
    ]
    if not pairs:
        return claim.untested(_NO_CURVE.format("the modified weight with and without it"))
    cases = []
    for full, bare in pairs:
        needed = (full.verdict, bare.verdict) == (HOLDS, DIFFERS)
        cases.append(replace(bare, verdict=decide(needed, full.verdict == DIFFERS)))
    verdicts = {case.verdict for case in cases}
    verdict = decide(HOLDS in verdicts, DIFFERS in verdicts)
    measured = (
        f"exact slope {span(bare.value for _, bare in pairs)} without it and "
        f"{span(full.value for full, _ in pairs)} with it, in {counted(len(pairs), 'case')}"
    )
    change = largest(case.uncertainty for pair in pairs for case in pair)
    return claim.judged(measured, _SLOPES.format(rounded(change, 1)), cases, verdict)


def _growth(name: str, rows: pd.DataFrame, limit: float) -> Case:
    """The variance's power of T over the last factor of 4 or more: 0 if bounded, 1 for LR."""
    last = rows.iloc[-1]
    earlier = rows[(rows["horizon"] <= last["horizon"] / 3.9) & (rows["variance"] > 0)]
    if earlier.empty or not last["variance"] > 0:
        return Case(name, math.nan, math.nan, UNRESOLVED)
    first = earlier.iloc[-1]
    width = math.log(last["horizon"] / first["horizon"])
    exponent = math.log(last["variance"] / first["variance"]) / width
    # The two are paired, so their errors are added and not taken in quadrature.
    stderr = 2 * VARIANCE_NOISE / math.sqrt(last["samples"]) / width
    # A bounded variance also grows at first: until the start is forgotten and its limit is reached.
    relaxed = abs(last["exact"] - last["exact_infinite"]) < 0.1 * abs(last["exact_infinite"])
    grows = exponent - 4 * stderr > 0.5 and relaxed and last["variance"] > 3 * limit
    # Paths that are still trapped in one well have a level variance too, far below the limit.
    level = exponent + 2 * stderr < 0.25 and not last["variance"] < limit / 3
    return Case(name, exponent, stderr, decide(level, grows))


def bounded_variance(run: Run, order: int) -> Claim:
    """The variance theorem of this order."""
    paper = f"Algorithm {order}'s variance is bounded as T → ∞"
    claim = Statement(f"variance-{order}", f"Bounded variance, order {order}", paper, True)
    cases, ratios, horizons = [], [], []
    studied = [s for s in run.of_kind("variance", "centring") if _order(s) == order]
    for series in studied:
        limit = series.known["clr_variance"]
        for step, rows in series.samples[series.samples["estimator"] == "clr"].groupby("step"):
            cases.append(_growth(f"{series.name}, h = {step}", rows, limit))
            ratios.append(rows["variance"].iloc[-1] / limit if limit > 0 else math.nan)
            horizons.append(rows["horizon"].iloc[-1])
    if all(math.isnan(case.value) for case in cases):
        return claim.untested("no experiment follows this method's variance over a range of T")
    measured = f"it goes as T to the power {span(c.value for c in cases)}"
    measured += f" up to T = {span(horizons, None)}"
    if np.isfinite(ratios).any():
        measured += f", and is then {span(ratios)} of its predicted limit"
    measured += f" ({models(studied)})"
    stderr = rounded(largest(c.uncertainty for c in cases), 1)
    return claim.judged(measured, f"±{stderr} on the power (standard error)", cases)


def finite_horizon(run: Run) -> Claim:
    """The part of the bias that the horizon causes."""
    paper = "it adds a bias O(1/√T)"
    claim, cases = Statement("horizon", "The finite horizon", paper, True), []
    for series in run.of_kind("horizon", "variance", "centring"):
        for step, rows in series.exact.groupby("step"):
            limit, finite = rows["exact"].iloc[-1], rows.iloc[-2::-1]
            biases = (finite["exact"] - limit).tolist()
            curve = (
                (1 / finite["horizon"]).tolist(),
                biases,
                (2 * finite["solver_error"]).tolist(),
            )
            small = 0.01 * abs(limit)
            cases.append(order_case(f"{series.name}, h = {step}", *curve, 0.5, small))
    # An experiment with too short a range of horizons has no slope, and says nothing.
    cases = [c for c in cases if not (math.isnan(c.value) and c.verdict == UNRESOLVED)]
    if not cases:
        return claim.untested("no experiment has exact values over a range of T")
    if all(map(_unbiased, cases)):
        return claim.judged(_NO_BIAS, "", cases)
    measured = (
        f"the exact bias goes as T to the power {span(-c.value for c in cases)} at the longest "
        f"horizons, in {counted(len(cases), 'case')}"
    )
    size = rounded(largest(c.uncertainty for c in cases), 1)
    return claim.judged(measured, f"±{size}, the change of slope over one doubling", cases)
