"""Samples against exact values, and one run against another."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from linresp.estimators.shards import run_shard, shard_rows
from linresp.inputs.text import counted
from linresp.reproduction.study.jobs import Job, job_experiment, job_model
from linresp.reproduction.verdict.claim import (
    DIFFERS,
    Case,
    Claim,
    Statement,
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
REPLICATION_FACTOR = 4
SAME_POINT = [*POINT, "estimator"]
COMPARISON = Statement("committed", "Against the committed run", "not in the paper", True)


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


def point_names(rows: pd.DataFrame) -> list[str]:
    """Enough to find each row of samples.csv."""
    return [
        f"{r.experiment!s}, {r.scheme!s}/{r.weight!s}, {r.estimator!s}, "
        f"h = {r.step!s}, T = {r.horizon!s}"
        for r in rows.itertuples()
    ]


def _judge(
    claim: Statement,
    text: str,
    names: Sequence[str],
    z: ArrayLike,
    samples: ArrayLike,
    by_chance: Container[str] = (),
) -> Claim:
    """Only the largest z-score and those beyond the limit are kept as cases."""
    scores, limits = np.asarray(z, float), thresholds(samples, len(names))
    sizes = np.abs(scores)
    largest_first = np.argsort(-sizes, kind="stable")
    kept = [i for i in largest_first if sizes[i] > limits[i] or i == sizes.argmax()]
    verdicts = [decide(True, sizes[i] > limits[i] and names[i] not in by_chance) for i in kept]
    cases = [Case(names[i], float(scores[i]), 1, v) for i, v in zip(kept, verdicts, strict=True)]
    measured = f"largest |z| is {fixed(float(sizes.max()))} over {text}"
    if beyond := [case.name for case in cases if case.verdict == DIFFERS]:
        measured += f". Differs: {few(beyond)}"
    uncertainty = f"limit {span(limits.tolist(), 1)}, for {FALSE_ALARM:.1%} false alarms in all"
    return claim.judged(measured, uncertainty, cases, decide(True, bool(beyond)))


def _tests(rows: pd.DataFrame) -> tuple[list[str], list[float], list[float]]:
    """Each point, and each method's sum over its steps, which shows a small bias common to all."""
    names, z, samples = point_names(rows), rows["z"].tolist(), rows["samples"].tolist()
    # Different steps are independent; the horizons at one step are not, so one of them is taken.
    longest = rows[rows["estimator"] == "clr"].sort_values("horizon", kind="stable")
    for key, own in longest.drop_duplicates([*METHOD, "step"], keep="last").groupby(METHOD):
        if len(own) > 1:
            names.append("{}, {}/{}, all steps".format(*key))
            z.append(own["z"].sum() / math.sqrt(len(own)))
            samples.append(own["samples"].min())
    return names, z, samples


def outliers(run: Run) -> pd.DataFrame:
    """The points whose z-score is beyond the limit."""
    if (rows := scored(run)).empty:
        return rows
    return rows[rows["z"].abs() > thresholds(rows["samples"], len(_tests(rows)[0]))]


def replicated(run: Run) -> pd.DataFrame:
    """The outliers that have a second sample, with its z-score as `z_again`.

    It counts only for the very value that called for it, so it cannot excuse an altered table.
    """
    both = outliers(run).merge(run.replications, on=SAME_POINT, suffixes=("", "_again"))
    large = both["samples_again"] >= REPLICATION_FACTOR * both["samples"]
    both = both[
        large & np.isclose(both["value"], both["original"].astype(float), rtol=1e-9, atol=0)
    ]
    gap = both["value_again"] - both["exact"]
    return both.assign(z_again=z_scores(gap, both["stderr_again"], both["solver_error"]))


def samples_against_exact(run: Run) -> Claim:
    """A point beyond the limit fails, unless a larger second sample agrees with its exact value."""
    claim = Statement("samples", "Sampled against exact", "not in the paper", True)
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
        f". Beyond the limit: {few(point_names(again))}, where {REPLICATION_FACTOR} times as many "
        f"further trajectories give z = {span(again['z_again'])}"
    )
    agrees = again["z_again"].abs() <= thresholds(again["samples_again"], len(again))
    return _judge(claim, text, names, z, samples, point_names(again[agrees]))


def sweeps_against_known(run: Run) -> Claim:
    """These estimates keep their step's bias, so a gap need not be a fault."""
    claim = Statement("sweeps", "Applications", "not in the paper")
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
    ours, theirs = (run.about[name] for run in runs)
    if any(ours[key] != theirs[key] for key in ("model", "parameters", "observable", "forcing")):
        return False
    first, second = (next(s.known for s in run.series if s.experiment == name) for run in runs)
    keys = ("reference", "mean", "clr_variance", "weight_variance")
    return all(math.isclose(first[key], second[key], rel_tol=1e-6, abs_tol=1e-9) for key in keys)


def against_committed(run: Run, committed: Run) -> Claim:
    """The points that both runs sampled, in experiments of one name on one problem.

    With one seed the smaller ensemble is part of the larger. That makes the covariance positive,
    so the errors taken in quadrature bound the difference's error, in either precision.
    """
    both = run.points.merge(committed.points, on=SAME_POINT, suffixes=("", "_theirs"))
    # A known outlier of the committed run must not count against a sound new one.
    both = both[~np.isin(point_names(both), point_names(replicated(committed)))]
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
    return _judge(COMPARISON, text, point_names(rows), z, fewest[rows.index])


def replicate(run: Run, jobs: Mapping[str, Job], threads: int) -> pd.DataFrame:
    """The table `replications`, from each experiment's shard settings. It is almost always empty.

    The trajectories are those that come next in the ensemble's own stream, so nothing is chosen.
    Outliers in several independent ensembles are no accident, and get no second sample.
    """
    points = outliers(run)
    if len(points.drop_duplicates(["experiment", "step"])) != 1:
        return pd.DataFrame()
    job, first = jobs[points["experiment"].iloc[0]], int(points["samples"].iloc[0])
    model, experiment = job_model(job), job_experiment(job, float(points["step"].iloc[0]))
    experiment = replace(experiment, horizons=tuple(sorted(set(points["horizon"]))))
    shard = run_shard(model, experiment, range(first, (1 + REPLICATION_FACTOR) * first), threads)
    observable, forcing = (run.about[job["name"]][key] for key in ("observable", "forcing"))
    rows = pd.DataFrame(shard_rows(model, experiment, shard)).assign(experiment=job["name"])
    rows = rows[(rows["observable"] == observable) & (rows["forcing"] == forcing)]
    return points[SAME_POINT].assign(original=points["value"]).merge(rows, on=SAME_POINT)
