"""Samples against exact values, one run against another, and the tables against each other."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from linresp.estimators.moments import Array
from linresp.estimators.shards import run_shard, shard_rows
from linresp.inputs.text import counted
from linresp.reproduction.study import Job
from linresp.reproduction.study.fields import STEP_KINDS
from linresp.reproduction.study.jobs import job_experiment, job_model
from linresp.reproduction.verdict.claim import Case, Claim, decide
from linresp.reproduction.verdict.run import POINT, Run
from linresp.reproduction.views import METHOD, records, row_names
from linresp.reproduction.wording import distinct, few, fixed, span

#: The chance that sound tables fail one claim of this module.
FALSE_ALARM = 1e-3
#: With fewer trajectories a z-score is too far from normal to be judged.
MIN_SAMPLES = 100
# The largest skewness of a product of two centred normals.
_SKEWNESS = math.sqrt(8)
#: How many times larger a second sample is. A bias would stand out twice as far in it.
_REPLICATION_FACTOR = 4
_SAME_POINT = [*POINT, "estimator"]
COMPARISON = Claim("committed", "Against the committed run", binding=True)

#: The relative gap that rounding may leave between a stored cell and its source.
_ROUNDING = 1e-6
#: A table's column, what it holds, and what it should hold.
_Column = tuple[str, ArrayLike, ArrayLike]


def thresholds(samples: ArrayLike, tests: int) -> Array:
    """The |z| that any of so many tests passes only by FALSE_ALARM, however they are paired.

    This is Bonferroni's bound, widened by the Cornish–Fisher term of a skewed mean's t-statistic.
    """
    normal = -special.ndtri(FALSE_ALARM / (2 * tests))
    return normal + _SKEWNESS * (2 * normal**2 + 1) / (6 * np.sqrt(samples))


def z_scores(gap: pd.Series, stderr: pd.Series | Array, allowance: pd.Series) -> pd.Series:
    """The gap beyond its allowance, in standard errors. No gap is 0 even without a spread."""
    excess = np.sign(gap) * (gap.abs() - allowance).clip(lower=0)
    return (excess / stderr).mask(excess == 0, 0)


def with_limits(tests: pd.DataFrame) -> pd.DataFrame:
    """Add to each `z` its `limit` among so many tests, and whether it is `beyond` that."""
    limits = thresholds(tests["samples"], len(tests) or 1)
    return tests.assign(limit=limits, beyond=tests["z"].abs() > limits)


def _against(rows: pd.DataFrame, known: str) -> pd.DataFrame:
    """The rows that can be judged against the column `known`, with their z-scores."""
    rows = rows[rows[known].notna() & (rows["samples"] >= MIN_SAMPLES)]
    z = z_scores(rows["value"] - rows[known], rows["stderr"], rows["solver_error"])
    return rows.assign(z=z)


def scored(run: Run) -> pd.DataFrame:
    """The points that can be judged against their exact values, with their z-scores."""
    return _against(run.points, "exact")


def _judge(claim: Claim, text: str, tests: pd.DataFrame, by_chance: Container[str] = ()) -> Claim:
    """Judge z-scores together. Only the largest, and those beyond the limit, are kept as cases."""
    tests = with_limits(tests).sort_values("z", key=abs, ascending=False, kind="stable")
    rows = records(tests)
    cases = [
        Case(row.name, row.z, 1, decide(True, row.beyond and row.name not in by_chance))
        for row in rows
        if row.beyond or row is rows[0]
    ]
    measured = f"largest |z| is {fixed(abs(rows[0].z))} over {text}"
    uncertainty = f"limit {span(tests['limit'], 1)}, for {FALSE_ALARM:.1%} false alarms in all"
    return claim.judged(measured, uncertainty, cases)


def _with_sums(rows: pd.DataFrame) -> pd.DataFrame:
    """Add each method's sum over its steps, which shows a small bias common to all of them."""
    # Different steps are independent; the horizons at one step are not, so one of them is taken.
    longest = rows[rows["estimator"] == "clr"].sort_values("horizon", kind="stable")
    sums = [
        {
            "name": "{}, {}/{}, all steps".format(*key),
            "z": own["z"].sum() / math.sqrt(len(own)),
            "samples": own["samples"].min(),
        }
        for key, own in longest.drop_duplicates([*METHOD, "step"], keep="last").groupby(METHOD)
        if len(own) > 1
    ]
    return pd.concat([rows, pd.DataFrame(sums)], ignore_index=True)


def _outliers(run: Run) -> pd.DataFrame:
    """The single points whose z-score is beyond the limit."""
    return with_limits(_with_sums(scored(run))).query("beyond").dropna(subset="step")


def replicated(run: Run) -> pd.DataFrame:
    """The second samples of the outliers that have one, with their z-scores.

    One counts only for the very value that called for it, so it cannot excuse an altered table.
    """
    both = run.replications.merge(_outliers(run), on=_SAME_POINT, suffixes=("", "_first"))
    large = both["samples"] >= _REPLICATION_FACTOR * both["samples_first"]
    both = both[large & np.isclose(both["value_first"], both["original"], rtol=1e-9, atol=0)]
    return _against(both, "exact")


def samples_against_exact(run: Run) -> Claim:
    """Compare the points with their exact values.

    One beyond the limit fails, unless a larger second sample agrees with its exact value.
    """
    claim = Claim("samples", "Sampled against exact", binding=True)
    if (rows := scored(run)).empty:
        return claim.untested(f"no point has an exact value and {MIN_SAMPLES} samples")
    tests, again = _with_sums(rows), with_limits(replicated(run))
    text = counted(len(rows), "point")
    if sums := len(tests) - len(rows):
        text += f" and {counted(sums, 'sum')} over steps"
    if len(again):
        text += (
            f". Beyond the limit: {few(again['name'])}, where {_REPLICATION_FACTOR} times as "
            f"many further trajectories give z = {span(again['z'])}"
        )
    return _judge(claim, text, tests, set(again["name"][~again["beyond"]]))


def sweeps_against_known(run: Run) -> Claim:
    """Compare the sweeps with known answers. A gap may be only their step's bias."""
    claim, keys = Claim("sweeps", "Applications"), ["experiment", "parameter_value"]
    known = run.tables["reference"].fillna({"solver_error": 0})
    rows = _against(
        run.tables["sweeps"].drop(columns="reference").merge(known, on=keys), "reference"
    )
    if rows.empty:
        return claim.untested(f"no sweep has a known answer and {MIN_SAMPLES} samples")
    models = distinct(run.about[name].model for name in rows["experiment"])
    text = f"{counted(len(rows), 'estimate')} of known responses ({models})"
    names = row_names(rows, "{experiment} at {parameter_value:g}")
    return _judge(claim, text, rows.assign(name=names))


def _same_problem(ours: Any, theirs: Any) -> bool:
    """Whether two experiments are on one problem. A file can be edited and keep its name."""
    words = attrgetter("model", "parameters", "observable", "forcing")
    numbers = attrgetter("reference", "mean", "clr_variance", "weight_variance")
    is_close = np.allclose(numbers(ours), numbers(theirs), rtol=1e-6, atol=1e-9)
    return is_close and words(ours) == words(theirs)


def against_committed(run: Run, committed: Run) -> Claim:
    """Compare the points that both runs sampled, in experiments of one name on one problem.

    With one seed the smaller ensemble is part of the larger. That makes the covariance positive,
    so the errors taken in quadrature bound the difference's error, in either precision.
    """
    both = run.points.merge(committed.points, on=_SAME_POINT, suffixes=("", "_theirs"))
    # A known outlier of the committed run must not count against a sound new one.
    both = both[~both["name"].isin(replicated(committed)["name"])]
    skipped: list[Any] = []
    for name, own in both.groupby("experiment", sort=False):
        noise = 10 * (own["solver_error"] + own["solver_error_theirs"]) + 1e-9
        finite, infinite = (
            any(abs(own[c] - own[f"{c}_theirs"]) > noise) for c in ("exact", "exact_infinite")
        )
        # Only another initial law changes the finite horizons and leaves the infinite one alone.
        is_same = _same_problem(run.about[name], committed.about[name])
        if (finite and not infinite) or not is_same:
            skipped.append(name)
    both["stderr"], both["solver_error"] = np.hypot(both["stderr"], both["stderr_theirs"]), 0
    both["samples"] = np.minimum(both["samples"], both["samples_theirs"])
    rows = _against(both[~both["experiment"].isin(skipped)], "value_theirs")
    note = f"; skipped for another model or parameters: {few(skipped)}" if skipped else ""
    if rows.empty:
        return COMPARISON.untested(f"the runs share no point{note}")
    text = counted(len(rows), "shared point")
    if nested := sum(rows["seed"] == rows["seed_theirs"]):
        text += f", of which {nested} share trajectories and so are not independent evidence"
    return _judge(COMPARISON, text + note, rows)


def replicate(run: Run, jobs: Mapping[str, Job], threads: int) -> pd.DataFrame:
    """The table `replications`, from each experiment's shard settings. It is almost always empty.

    The trajectories are those that come next in the ensemble's own stream, so nothing is chosen.
    Outliers in several independent ensembles are no accident, and get no second sample.
    """
    points = _outliers(run)
    if points.groupby(["experiment", "step"]).ngroups != 1:
        return pd.DataFrame()
    point = records(points)[0]
    job, first = jobs[point.experiment], int(point.samples)
    model = job_model(job)
    experiment = job_experiment({**job, "horizons": set(points["horizon"])}, point.step)
    shard = run_shard(model, experiment, range(first, (1 + _REPLICATION_FACTOR) * first), threads)
    rows = pd.DataFrame(shard_rows(model, experiment, shard))
    studied = points[[*_SAME_POINT, "observable", "forcing"]]
    return studied.assign(original=points["value"]).merge(rows)


def _derived_columns(run: Run) -> Iterator[_Column]:
    """Each column that is copied or derived, beside the same worked out afresh."""
    tables, own = run.tables, run.points
    studies = run.provenance["config"]["experiments"]
    yield "samples.csv: samples", own["samples"], [studies[n]["samples"] for n in own["experiment"]]
    own = own.assign(
        step_error=own["error"] - (own["exact"] - own["exact_infinite"]),
        z=(own["value"] - own["exact"]) / own["stderr"].where(own["stderr"] > 0),
    )
    for column in ("exact", "exact_infinite", "reference", "error", "step_error", "z"):
        yield f"samples.csv: {column}", tables["samples"][column], own[column]
    for name in ("samples", "sweeps", "cost_runs"):
        rows = tables[name]
        yield f"{name}.csv: stderr", rows["stderr"], abs(rows["variance"] / rows["samples"]) ** 0.5
        yield f"{name}.csv: low and high", (rows["low"] + rows["high"]) / 2, rows["value"]

    def errors(rows: pd.DataFrame, column: str) -> pd.Series:
        return rows[column] - [run.about[name].reference for name in rows["experiment"]]

    exact, runs, cost = tables["exact"], tables["cost_runs"], tables["cost"]
    yield "exact.csv: error", exact["error"], errors(exact, "exact")
    groups = ["experiment", "estimator", "budget"]
    squares = runs.assign(square=errors(runs, "value") ** 2).groupby(groups)["square"].mean()
    yield "cost.csv: rms_error", cost["rms_error"], cost.join(squares, groups)["square"] ** 0.5
    series = run.of_kind(*STEP_KINDS)
    yield "rates.csv: rate", [s.about.rate for s in series], [s.fitted().rate for s in series]


def tables_agree(run: Run) -> Claim:
    """Check the copied and derived columns against their sources, since the figures draw them."""
    claim = Claim("tables", "The tables agree", binding=True)
    cases, cells = [], 0
    for name, *columns in _derived_columns(run):
        stored, expected = np.array(columns, float)
        wrong = int(np.sum(~np.isclose(stored, expected, _ROUNDING, 1e-13, equal_nan=True)))
        cases.append(Case(name, wrong, 0, decide(True, wrong > 0)))
        cells += len(stored)
    count = sum(case.value for case in cases)
    measured = f"{count or 'none'} of {cells} copied or derived cells differ from their sources"
    return claim.judged(measured, "rounding only", cases)
