"""A second sample, to tell a chance outlier from a bias. A bias comes back; chance does not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from linresp.estimators.shards import run_shard, shard_rows
from linresp.reproduction.study.jobs import Job, job_experiment, job_model
from linresp.reproduction.verdict.agreement import REPLICATION_FACTOR, SAME_POINT, outliers
from linresp.reproduction.verdict.run import Run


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
