"""Samples against exact values, one run against another, and the tables against each other."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from linresp.estimators.shards import run_shard, shard_rows
from linresp.inputs.text import counted
from linresp.reproduction.study import Job, picked
from linresp.reproduction.study.fields import STEP_KINDS
from linresp.reproduction.study.jobs import job_experiment, job_model
from linresp.reproduction.verdict.claim import (
    DIFFERS,
    Case,
    Claim,
    decide,
    few,
    fixed,
    span,
)
from linresp.reproduction.verdict.run import METHOD, POINT, Run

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


def thresholds(samples: ArrayLike, tests: int) -> NDArray[np.float64]:
    """The |z| that any of so many tests passes only by FALSE_ALARM, however they are paired.

    This is Bonferroni's bound, widened by the Cornish–Fisher term of a skewed mean's t-statistic.
    """
    normal = -special.ndtri(FALSE_ALARM / (2 * tests))
    return normal + _SKEWNESS * (2 * normal**2 + 1) / (6 * np.sqrt(np.asarray(samples, float)))


def z_scores(gap: ArrayLike, stderr: ArrayLike, allowance: ArrayLike = 0) -> NDArray[np.float64]:
    """The gap beyond its allowance, in standard errors. No gap is 0 even without a spread."""
    gap = np.asarray(gap, float)
    excess = np.maximum(np.abs(gap) - np.asarray(allowance, float), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(excess == 0, 0, np.sign(gap) * excess / np.asarray(stderr, float))


def scored(run: Run) -> pd.DataFrame:
    """The points that can be judged, with their z-scores."""
    rows = run.points[run.points["exact"].notna() & (run.points["samples"] >= MIN_SAMPLES)]
    return rows.assign(
        z=z_scores(rows["value"] - rows["exact"], rows["stderr"], rows["solver_error"])
    )


def _point_names(rows: pd.DataFrame) -> list[str]:
    """Name each point so that its row of samples.csv can be found."""
    name = "{experiment}, {scheme}/{weight}, {estimator}, h = {step}, T = {horizon}"
    return list(map(name.format_map, rows.to_dict("records")))


def _judge(
    claim: Claim,
    text: str,
    names: Sequence[str],
    z: ArrayLike,
    samples: ArrayLike,
    by_chance: Container[str] = (),
) -> Claim:
    """Judge z-scores together. Only the largest, and those beyond the limit, are kept as cases."""
    scores, limits = np.asarray(z, float), thresholds(samples, len(names))
    sizes = np.abs(scores)
    is_beyond = sizes > limits
    cases = [
        Case(names[i], scores[i], 1, decide(True, is_beyond[i] and names[i] not in by_chance))
        for i in np.argsort(-sizes, kind="stable")
        if is_beyond[i] or i == sizes.argmax()
    ]
    measured = f"largest |z| is {fixed(sizes.max())} over {text}"
    if beyond := [case.name for case in cases if case.verdict == DIFFERS]:
        measured += f". Differs: {few(beyond)}"
    uncertainty = f"limit {span(limits, 1)}, for {FALSE_ALARM:.1%} false alarms in all"
    return claim.judged(measured, uncertainty, cases, decide(True, bool(beyond)))


def _tests(rows: pd.DataFrame) -> tuple[list[str], list[float], list[float]]:
    """Each point, and each method's sum over its steps, which shows a small bias common to all."""
    names, z, samples = _point_names(rows), rows["z"].tolist(), rows["samples"].tolist()
    # Different steps are independent; the horizons at one step are not, so one of them is taken.
    longest = rows[rows["estimator"] == "clr"].sort_values("horizon", kind="stable")
    for key, own in longest.drop_duplicates([*METHOD, "step"], keep="last").groupby(METHOD):
        if len(own) > 1:
            names.append("{}, {}/{}, all steps".format(*key))
            z.append(own["z"].sum() / math.sqrt(len(own)))
            samples.append(own["samples"].min())
    return names, z, samples


def _outliers(run: Run) -> pd.DataFrame:
    """The points whose z-score is beyond the limit."""
    if (rows := scored(run)).empty:
        return rows
    return rows[rows["z"].abs() > thresholds(rows["samples"], len(_tests(rows)[0]))]


def replicated(run: Run) -> pd.DataFrame:
    """The outliers that have a second sample, with its z-score as `z_again`.

    It counts only for the very value that called for it, so it cannot excuse an altered table.
    """
    both = _outliers(run).merge(run.replications, on=_SAME_POINT, suffixes=("", "_again"))
    large = both["samples_again"] >= _REPLICATION_FACTOR * both["samples"]
    both = both[
        large & np.isclose(both["value"], both["original"].astype(float), rtol=1e-9, atol=0)
    ]
    gap = both["value_again"] - both["exact"]
    return both.assign(z_again=z_scores(gap, both["stderr_again"], both["solver_error"]))


def samples_against_exact(run: Run) -> Claim:
    """A point beyond the limit fails, unless a larger second sample agrees with its exact value."""
    claim = Claim("samples", "Sampled against exact", binding=True)
    if (rows := scored(run)).empty:
        return claim.untested(f"no point has an exact value and {MIN_SAMPLES} samples")
    names, z, samples = _tests(rows)
    text = counted(len(rows), "point")
    if sums := len(names) - len(rows):
        text += f" and {counted(sums, 'sum')} over steps"
    again = replicated(run)
    if again.empty:
        return _judge(claim, text, names, z, samples)
    text += (
        f". Beyond the limit: {few(_point_names(again))}, where {_REPLICATION_FACTOR} times as "
        f"many further trajectories give z = {span(again['z_again'])}"
    )
    agrees = again["z_again"].abs() <= thresholds(again["samples_again"], len(again))
    return _judge(claim, text, names, z, samples, _point_names(again[agrees]))


def sweeps_against_known(run: Run) -> Claim:
    """Compare the sweeps with known answers. A gap may be only their step's bias."""
    claim = Claim("sweeps", "Applications")
    keys = ["experiment", "parameter_value"]
    known = run.tables["reference"][[*keys, "reference", "solver_error"]].dropna(subset="reference")
    rows = run.tables["sweeps"][[*keys, "value", "stderr", "samples"]].merge(known)
    if (rows := rows[rows["samples"] >= MIN_SAMPLES]).empty:
        return claim.untested(f"no sweep has a known answer and {MIN_SAMPLES} samples")
    z = z_scores(rows["value"] - rows["reference"], rows["stderr"], rows["solver_error"].fillna(0))
    names = [f"{name} at {value:g}" for name, value in rows[keys].itertuples(index=False)]
    models = ", ".join(dict.fromkeys(run.about[name]["model"] for name in rows["experiment"]))
    text = f"{counted(len(rows), 'estimate')} of known responses ({models})"
    return _judge(claim, text, names, z, rows["samples"])


def _same_problem(name: str, runs: Sequence[Run]) -> bool:
    """A file can be edited and keep its name, so the SDE's own values must match as well."""
    ours, theirs = (
        picked(run.about[name], "model", "parameters", "observable", "forcing") for run in runs
    )
    first, second = (next(s.known for s in run.series if s.experiment == name) for run in runs)
    keys = ("reference", "mean", "clr_variance", "weight_variance")
    return ours == theirs and all(
        math.isclose(first[key], second[key], rel_tol=1e-6, abs_tol=1e-9) for key in keys
    )


def against_committed(run: Run, committed: Run) -> Claim:
    """The points that both runs sampled, in experiments of one name on one problem.

    With one seed the smaller ensemble is part of the larger. That makes the covariance positive,
    so the errors taken in quadrature bound the difference's error, in either precision.
    """
    both = run.points.merge(committed.points, on=_SAME_POINT, suffixes=("", "_theirs"))
    # A known outlier of the committed run must not count against a sound new one.
    both = both[~np.isin(_point_names(both), _point_names(replicated(committed)))]
    shared: list[str] = []
    skipped: list[str] = []
    for name, own in both.groupby("experiment", sort=False):
        gap, final = ((own[c] - own[f"{c}_theirs"]).abs() for c in ("exact", "exact_infinite"))
        noise = 10 * (own["solver_error"] + own["solver_error_theirs"]) + 1e-9
        # Only another initial law changes the finite horizons and leaves the infinite one alone.
        other_start = (gap > noise).any() and not (final > noise).any()
        same = _same_problem(str(name), (run, committed)) and not other_start
        (shared if same else skipped).append(str(name))
    fewest = both[["samples", "samples_theirs"]].min(axis=1)
    rows = both[both["experiment"].isin(shared) & (fewest >= MIN_SAMPLES)]
    note = f"skipped for another model or parameters: {few(skipped)}" if skipped else ""
    if rows.empty:
        return COMPARISON.untested("; ".join(filter(None, ["the runs share no point", note])))
    stderr = np.hypot(rows["stderr"], rows["stderr_theirs"])
    z = z_scores(rows["value"] - rows["value_theirs"], stderr)
    seeds = {n: run.about[n]["seed"] == committed.about[n]["seed"] for n in shared}
    text = counted(len(rows), "shared point")
    if nested := int(rows["experiment"].map(seeds).sum()):
        text += f", of which {nested} share trajectories and so are not independent evidence"
    text = "; ".join(filter(None, [text, note]))
    return _judge(COMPARISON, text, _point_names(rows), z, fewest[rows.index])


def replicate(run: Run, jobs: Mapping[str, Job], threads: int) -> pd.DataFrame:
    """The table `replications`, from each experiment's shard settings. It is almost always empty.

    The trajectories are those that come next in the ensemble's own stream, so nothing is chosen.
    Outliers in several independent ensembles are no accident, and get no second sample.
    """
    points = _outliers(run)
    if len(points.drop_duplicates(["experiment", "step"])) != 1:
        return pd.DataFrame()
    job, first = jobs[points["experiment"].iloc[0]], int(points["samples"].iloc[0])
    model, experiment = job_model(job), job_experiment(job, float(points["step"].iloc[0]))
    experiment = replace(experiment, horizons=tuple(sorted(set(points["horizon"]))))
    shard = run_shard(model, experiment, range(first, (1 + _REPLICATION_FACTOR) * first), threads)
    studied = run.tables["experiments"][["experiment", "observable", "forcing"]]
    rows = pd.DataFrame(shard_rows(model, experiment, shard)).assign(experiment=job["name"])
    rows = rows.merge(studied)
    return points[_SAME_POINT].assign(original=points["value"]).merge(rows, on=_SAME_POINT)


def _derived_columns(run: Run) -> Iterator[_Column]:
    """Each column that is copied or derived, beside the same worked out afresh."""
    stored, own = run.tables["samples"], run.points
    studies = run.provenance["config"]["experiments"]
    yield "samples.csv: samples", own["samples"], [studies[n]["samples"] for n in own["experiment"]]
    own = own.assign(
        step_error=own["error"] - (own["exact"] - own["exact_infinite"]),
        z=(own["value"] - own["exact"]) / own["stderr"].where(own["stderr"] > 0),
    )
    for column in ("exact", "exact_infinite", "reference", "error", "step_error", "z"):
        yield f"samples.csv: {column}", stored[column], own[column]
    for name in ("samples", "sweeps", "cost_runs"):
        rows = run.tables[name]
        yield (
            f"{name}.csv: stderr",
            rows["stderr"],
            np.sqrt(abs(rows["variance"]) / rows["samples"]),
        )
        yield f"{name}.csv: low and high", (rows["low"] + rows["high"]) / 2, rows["value"]
    known = (
        run.tables["reference"]
        .drop_duplicates("experiment")
        .set_index("experiment")["reference"]
        .to_dict()
    )
    exact, runs, cost = (run.tables[name] for name in ("exact", "cost_runs", "cost"))
    yield "exact.csv: error", exact["error"], exact["exact"] - exact["experiment"].map(known)
    groups = ["experiment", "estimator", "budget"]
    squares = runs.assign(square=(runs["value"] - runs["experiment"].map(known).astype(float)) ** 2)
    means = cost.merge(squares.groupby(groups)["square"].mean().reset_index(), "left", groups)
    yield "cost.csv: rms_error", means["rms_error"], np.sqrt(means["square"])
    rates = run.tables["rates"].query("basis == 'error' and selection == 'asymptotic'")
    fits = rates.set_index(METHOD)["rate"].to_dict()
    series = run.of_kind(*STEP_KINDS)
    found = [fits.get((s.experiment, s.scheme, s.weight), math.inf) for s in series]
    yield "rates.csv: rate", found, [s.fitted().rate for s in series]


def tables_agree(run: Run) -> Claim:
    """Check the copied and derived columns against their sources, since the figures draw them."""
    claim = Claim("tables", "The tables agree", binding=True)
    cases, cells = [], 0
    for name, *columns in _derived_columns(run):
        stored, expected = np.array(columns, float)
        wrong = int((~np.isclose(stored, expected, _ROUNDING, 1e-13, equal_nan=True)).sum())
        cases.append(Case(name, wrong, 0, decide(True, wrong > 0)))
        cells += len(stored)
    faults = [case.name for case in cases if case.value]
    count = sum(case.value for case in cases)
    measured = f"{count or 'none'} of {cells} copied or derived cells differ from their sources"
    measured += f", in {few(faults)}" if faults else ""
    return claim.judged(measured, "rounding only", cases, decide(True, bool(faults)))
