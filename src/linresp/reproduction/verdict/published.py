"""The paper's fitted rates. It does not list its steps, so they are judged on every range."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from linresp.inputs.text import counted
from linresp.reproduction.rates import ALGORITHMS, LEAST_CHANCE, PAPER_HORIZON, joint_chance
from linresp.reproduction.verdict.claim import Case, Claim, decide, value_span
from linresp.reproduction.verdict.run import Run, models
from linresp.reproduction.verdict.theorems import step_order
from linresp.reproduction.views import MethodResults, records
from linresp.reproduction.wording import fixed, largest, plus_minus, rounded, span
from linresp.result.response import NORMAL_95

_NO_BENCHMARK = "the run lacks the paper's benchmark with {}"

#: "Not much benefit" is read as less than this share of the variance.
_SLIGHT = 0.1


def benchmark(run: Run) -> dict[str, MethodResults]:
    """Method → its series in the paper's benchmark: the experiment that has published rates."""
    names = [s.about.experiment for s in run.series if math.isfinite(s.about.published_rate)]
    return {s.method: s for s in run.series if s.about.experiment in names[:1]}


def paper_series(run: Run, order: int) -> MethodResults | None:
    """One algorithm's series, if the run has its exact curve at the paper's horizon."""
    series = benchmark(run).get(ALGORITHMS[order])
    if series and math.isclose(series.samples["horizon"].max(), PAPER_HORIZON, rel_tol=0.01):
        return None if series.ranges.empty else series
    return None


def _likeliest(claim: Claim, chance: pd.Series, before: str, after: str) -> Claim:
    """Judge by the likeliest range. Between two phrases, say how many there are like it."""
    layout, first, last = chance.index[int(chance.argmax())]
    ends = f"h = {rounded(first)} to {rounded(last)}"
    most, count = chance.max(), sum(chance >= LEAST_CHANCE)
    case = Case(f"{ends}, {layout}", most, 0, decide(True, count == 0))
    found = f"{count or 'none'} of {len(chance)} ranges (at best {most:.0%} of fits, {ends})"
    rule = f"a range counts if {LEAST_CHANCE:.0%} of its noisy fits agree"
    return claim.judged(f"{before} can come from {found}{after}", rule, [case], case.verdict)


def published_rate(run: Run, order: int) -> Claim:
    """Whether a correct code can give the rate. The paper's ± is read as one standard error."""
    claim = Claim(
        f"rate-{order}", f"Fitted rate, Algorithm {order}", "a rate fitted on its benchmark"
    )
    if not (series := paper_series(run, order)):
        return claim.untested(_NO_BENCHMARK.format(f"{ALGORITHMS[order]} at T = {PAPER_HORIZON}"))
    claim = replace(claim, paper=f"{plus_minus(*series.published)}, on unlisted steps")
    ours = f". The order is {fixed(step_order(series, order).value)}"
    if not math.isnan((fit := series.fitted()).rate):
        ours += f"; our steps give {plus_minus(fit.rate, fit.high - fit.rate)}"
    return _likeliest(claim, series.ranges["chance"], "it", ours)


def both_rates(run: Run) -> Claim:
    """Whether one range of steps gives both rates. The paper does not claim so much."""
    claim = Claim("rates-together", "Both rates on one range", "not stated")
    first, second = (paper_series(run, order) for order in ALGORITHMS)
    if not (first and second) or (chance := joint_chance(first.ranges, second.ranges)) is None:
        return claim.untested(_NO_BENCHMARK.format(f"both algorithms at T = {PAPER_HORIZON}"))
    exactly = sum(first.ranges["agrees"] & second.ranges["agrees"]) or "none"
    return _likeliest(claim, chance, "both at once", f", and without noise from {exactly}")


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
