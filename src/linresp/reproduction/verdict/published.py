"""The paper's fitted rates. It does not list its steps, so they are judged on every range."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from linresp.estimators.moments import Array
from linresp.inputs.text import counted
from linresp.reproduction.rates import (
    ALGORITHMS,
    LAYOUTS,
    LEAST_CHANCE,
    PAPER_HORIZON,
    Ranges,
    joint_chance,
)
from linresp.reproduction.verdict.claim import (
    Case,
    Claim,
    decide,
    fixed,
    largest,
    plus_minus,
    rounded,
    span,
    value_span,
)
from linresp.reproduction.verdict.run import Run, models
from linresp.reproduction.verdict.theorems import step_order
from linresp.reproduction.views import MethodResults, records
from linresp.result.response import NORMAL_95

_NO_BENCHMARK = "the run lacks the paper's benchmark with {}"
_RULE = f"a range counts if {LEAST_CHANCE:.0%} of its noisy fits agree"

#: "Not much benefit" is read as less than this share of the variance.
_SLIGHT = 0.1


def benchmark(run: Run) -> dict[str, MethodResults]:
    """Method → its series in the paper's benchmark: the experiment that has published rates."""
    names = [s.about.experiment for s in run.series if math.isfinite(s.about.published_rate)]
    return {s.method: s for s in run.series if s.about.experiment in names[:1]}


def paper_ranges(run: Run, order: int) -> Ranges | None:
    """The ranges of one algorithm, if the run has its exact curve at the paper's horizon."""
    series = benchmark(run).get(ALGORITHMS[order])
    if series and math.isclose(series.samples["horizon"].max(), PAPER_HORIZON, rel_tol=0.01):
        return series.ranges
    return None


def _best(ranges: Ranges, chance: Array) -> tuple[Case, str]:
    """The likeliest range, and how many there are like it."""
    layout, best = np.unravel_index(chance.argmax(), chance.shape)
    ends = f"h = {rounded(ranges.smallest[best])} to {rounded(ranges.largest[best])}"
    most, count = chance.max(), int(np.sum(chance >= LEAST_CHANCE))
    case = Case(f"{ends}, {list(LAYOUTS)[layout]}", most, 0, decide(count > 0, count == 0))
    return case, f"{count or 'none'} of {chance.size} ranges (at best {most:.0%} of fits, {ends})"


def published_rate(run: Run, order: int) -> Claim:
    """Whether a correct code can give the rate. The paper's ± is read as one standard error."""
    claim = Claim(
        f"rate-{order}", f"Fitted rate, Algorithm {order}", "a rate fitted on its benchmark"
    )
    if (ranges := paper_ranges(run, order)) is None:
        return claim.untested(_NO_BENCHMARK.format(f"{ALGORITHMS[order]} at T = {PAPER_HORIZON}"))
    series = benchmark(run)[ALGORITHMS[order]]
    claim = replace(claim, paper=f"{plus_minus(*series.published)}, on unlisted steps")
    case, text = _best(ranges, ranges.chance)
    measured = f"it can come from {text}. The order is {fixed(step_order(series, order).value)}"
    if not math.isnan((fit := series.fitted()).rate):
        measured += f"; our steps give {plus_minus(fit.rate, fit.high - fit.rate)}"
    return claim.judged(measured, _RULE, [case])


def both_rates(run: Run) -> Claim:
    """Whether one range of steps gives both rates. The paper does not claim so much."""
    claim = Claim("rates-together", "Both rates on one range", "not stated")
    first, second = (paper_ranges(run, order) for order in ALGORITHMS)
    if first is None or second is None or (chance := joint_chance(first, second)) is None:
        return claim.untested(_NO_BENCHMARK.format(f"both algorithms at T = {PAPER_HORIZON}"))
    case, text = _best(first, chance)
    exactly = np.sum(first.agrees & second.agrees)
    measured = f"both at once can come from {text}, and without noise from {exactly or 'none'}"
    return claim.judged(measured, _RULE, [case])


def first_order_can_win(run: Run) -> Claim:
    """Whether Euler can win. Its step is the cheaper, so it does wherever its error is smaller."""
    paper = "on the benchmark it can beat order 2 over a range of h"
    claim, series = Claim("first-order-wins", "Order 1 can win", paper), benchmark(run)
    if not all(method in series for method in ALGORITHMS.values()):
        return claim.untested(_NO_BENCHMARK.format("both algorithms"))
    first, second = (series[method].samples.set_index("step") for method in ALGORITHMS.values())
    lead = second["error"].abs() - first["error"].abs()
    # The sum bounds the difference's standard error however the two are paired.
    stderr = first["stderr"] + second["stderr"]
    threshold = -special.ndtri(0.025 / len(lead))
    wins, losses = lead > threshold * stderr, lead < -threshold * stderr
    cases = [Case(f"h = {h:g}", lead[h], stderr[h], decide(wins[h], losses[h])) for h in lead.index]
    steps = counted(len(cases), "step")
    measured = f"its sampled error is clearly the smaller at {wins.sum()} of {steps}"
    if wins.any():
        ratios = (second["exact"] - second["reference"]) / (first["exact"] - first["reference"])
        ratios = ratios[wins].abs()
        measured += f" (h = {span(ratios.index, None)}), by exact factors of {span(ratios, 1)}"
    uncertainty = f"a lead counts beyond {fixed(threshold, 1)} standard errors"
    return claim.judged(measured, uncertainty, cases, decide(wins.any(), losses.all()))


def optimal_centring(run: Run) -> Claim:
    """Whether α* brings little.

    It removes the share r² of the variance, where r is the estimator's correlation with Y.
    """
    claim = Claim("alpha-star", "The remark on α*", "centring by α* brings little")
    cases, horizons, plain = [], [], []
    for series in run.of_kind("centring"):
        for step, rows in series.samples.groupby("step"):
            # The rows are in order, so those that stay are of the longest horizon.
            last = {row.estimator: row for row in records(rows)}
            if not (clr := last["clr"]).variance > 0:
                continue
            gain = max(0.0, 1 - last["clr-optimal"].variance / clr.variance)
            # By Cauchy–Schwarz s·Var(r) is at most √(15·3), from the kurtoses of the two.
            margin = NORMAL_95 * math.sqrt(math.sqrt(45) / clr.samples)
            low, high = np.clip([gain**0.5 - margin, gain**0.5 + margin], 0, 1) ** 2
            verdict = decide(high < _SLIGHT, low > _SLIGHT)
            cases.append(Case(f"{series.name}, h = {step}", gain, high - gain, verdict))
            horizons.append(clr.horizon)
            plain.append(last["lr"].variance / clr.variance)
    if not cases:
        return claim.untested("no experiment compares the centrings")
    measured = (
        f"it removes {value_span(cases, 100)}% of the variance at T = "
        f"{span(horizons, None)} ({models(run.of_kind('centring'))}); with no centring the "
        f"variance is {span(plain, 0)} times as large"
    )
    percent = fixed(100 * largest(c.uncertainty for c in cases))
    return claim.judged(measured, f"±{percent}% (95%); little is under {_SLIGHT:.0%}", cases)
