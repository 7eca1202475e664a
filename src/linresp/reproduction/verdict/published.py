"""The paper's fitted rates. It does not list its steps, so they are judged on every range."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from linresp.reproduction.ranges import (
    ALGORITHMS,
    LAYOUTS,
    LEAST_CHANCE,
    PAPER_HORIZON,
    Array,
    Ranges,
    all_ranges,
    joint_chance,
)
from linresp.reproduction.rates import Rate, fit_asymptotic_rate
from linresp.reproduction.verdict.claim import Case, Claim, Statement, decide, fixed, rounded
from linresp.reproduction.verdict.run import Run, Series
from linresp.reproduction.verdict.theorems import step_order

NO_BENCHMARK = "the run lacks the paper's benchmark with {}"
_RULE = f"a range counts if {LEAST_CHANCE:.0%} of its noisy fits agree"


def benchmark(run: Run) -> dict[str, Series]:
    """Method → its series in the paper's benchmark: the experiment that has published rates."""
    names = run.tables["rates"].dropna(subset="published_rate")["experiment"]
    return {s.method: s for s in run.series if len(names) and s.experiment == names.iloc[0]}


def refit(series: Series, fit: Callable[..., Rate] = fit_asymptotic_rate) -> Rate:
    """Our own rate, by default as the figure defines it, from the samples themselves."""
    rows, reference = series.samples, series.known["reference"]
    errors, expected = rows["value"] - reference, rows["exact"] - reference
    return fit(rows["step"], errors, rows["stderr"], expected)


def published(run: Run, series: Series) -> tuple[float, float]:
    """The paper's rate for this series and its uncertainty, or NaN."""
    rates = run.tables["rates"].set_index(["experiment", "scheme", "weight"])
    rates = rates.sort_index(kind="stable")
    rows = rates.loc[[(series.experiment, series.scheme, series.weight)]]
    return float(rows["published_rate"].iloc[0]), float(rows["published_uncertainty"].iloc[0])


def paper_ranges(run: Run, order: int) -> Ranges | None:
    """Those of one algorithm, if the run has its exact curve at the paper's horizon."""
    if (series := benchmark(run).get(ALGORITHMS[order])) is None:
        return None
    if not math.isclose(series.samples["horizon"].max(), PAPER_HORIZON, rel_tol=0.01):
        return None
    known = series.known["reference"], series.known["clr_variance"]
    return all_ranges(series.exact, *known, published(run, series))


def _best(ranges: Ranges, chance: Array) -> tuple[Case, str]:
    """The likeliest range, and how many there are like it."""
    layout, best = np.unravel_index(chance.argmax(), chance.shape)
    ends = f"h = {rounded(ranges.smallest[best])} to {rounded(ranges.largest[best])}"
    most, count = float(chance.max()), int(np.sum(chance >= LEAST_CHANCE))
    case = Case(f"{ends}, {list(LAYOUTS)[layout]}", most, 0, decide(count > 0, count == 0))
    return case, f"{count or 'none'} of {chance.size} ranges (at best {most:.0%} of fits, {ends})"


def published_rate(run: Run, order: int) -> Claim:
    """Whether a correct code can give it. The paper's ± is read as one standard error."""
    key, title = f"rate-{order}", f"Fitted rate, Algorithm {order}"
    if (ranges := paper_ranges(run, order)) is None:
        claim = Statement(key, title, "a rate fitted on its benchmark")
        return claim.untested(NO_BENCHMARK.format(f"{ALGORITHMS[order]} at T = {PAPER_HORIZON}"))
    series = benchmark(run)[ALGORITHMS[order]]
    theirs = " ± ".join(map(fixed, published(run, series)))
    case, text = _best(ranges, ranges.chance)
    measured = f"it can come from {text}. The order is {fixed(step_order(series, order).value)}"
    if not math.isnan((fit := refit(series)).rate):
        measured += f"; our steps give {fixed(fit.rate)} ± {fixed(fit.high - fit.rate)}"
    return Statement(key, title, f"{theirs}, on unlisted steps").judged(measured, _RULE, [case])


def both_rates(run: Run) -> Claim:
    """The paper does not say that it fitted both on the same steps, so this is a stricter test."""
    claim = Statement("rates-together", "Both rates on one range", "not stated")
    first, second = (paper_ranges(run, order) for order in ALGORITHMS)
    if first is None or second is None or (chance := joint_chance(first, second)) is None:
        return claim.untested(NO_BENCHMARK.format(f"both algorithms at T = {PAPER_HORIZON}"))
    case, text = _best(first, chance)
    exactly = int(np.sum(first.agrees & second.agrees))
    measured = f"both at once can come from {text}, and without noise from {exactly or 'none'}"
    return claim.judged(measured, _RULE, [case])
