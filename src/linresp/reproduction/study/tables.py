"""A run's tables, from its shards, estimates and exact answers."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from linresp.estimators.shards import merge_shards, shard_rows
from linresp.methods import response_order
from linresp.model import Model
from linresp.reproduction.rates import fit_asymptotic_rate, fit_rate, local_slopes, root_mean_square
from linresp.reproduction.study import Job, Row, picked
from linresp.reproduction.study.cautions import screen_findings, set_biases_apart
from linresp.reproduction.study.csv_files import write_table
from linresp.reproduction.study.fields import ENSEMBLE_KINDS, SIZE_KINDS, STEP_KINDS
from linresp.reproduction.study.jobs import job_experiment, job_model, job_pair, read_record
from linresp.reproduction.study.receipts import require_current

#: Table → its rows of one experiment.
Rows = dict[str, list[Any]]
# A product of two jointly normal factors has a kurtosis between 9 and 15.
_KURTOSIS = 15
_METHOD = ["scheme", "weight"]


def _records(sources: Iterable[Job]) -> Iterator[Row]:
    return (read_record(source["files"][0]) for source in sources)


def _compared(rows: pd.DataFrame, expected: str) -> pd.DataFrame:
    """Add each estimate's error against the SDE's response, and its z against its expectation."""
    z = (rows["value"] - rows[expected]) / rows["stderr"].where(rows["stderr"] > 0)
    return rows.assign(error=rows["value"] - rows["reference"], z=z)


def _with_variance_stderr(row: Row) -> Row:
    return row | {"variance_stderr": row["variance"] * math.sqrt((_KURTOSIS - 1) / row["samples"])}


def _is_example(study: Job, name: str) -> bool:
    return Path(study["model"]).parts[-3:] == ("config", "models", f"{name}.yaml")


def _samples(study: Job, model: Model, findings: list[Row], timings: list[Row]) -> Iterator[Row]:
    """Merge each step's shards into the rows under study, and add their cost to `timings`."""
    pair, biases = job_pair(study, model), {found["step"]: found["biases"] for found in findings}
    for source in study["sources"][1:]:
        step, files = source["job"]["step"], source["files"]
        experiment = job_experiment(study, step)
        shard = merge_shards(files, model, experiment, study["samples"])
        timings.append(
            {
                "stage": "shards",
                "part": f"h={step}",
                "jobs": len(files),
                "path_steps": experiment.cost * study["samples"],
                "seconds": shard.seconds,
                "cpu": shard.cpu,
            }
        )
        for row in shard_rows(model, experiment, shard):
            wanted = study["kind"] == "centring" or row["estimator"] == "clr"
            if wanted and (row["observable"], row["forcing"]) == pair:
                # The checks ran at one step's longest horizon.
                row["biases"] = biases.get(step) if row["steps"] == max(experiment.steps) else ""
                yield _with_variance_stderr(row)


def _published(study: Job, method: str, published: Job) -> Row:
    if study["kind"] == "bias" and not study["parameters"]:
        for entry in published["rates"]:
            if _is_example(study, entry["model"]) and entry["method"] == method:
                return {
                    "published_rate": float(entry["rate"]),
                    "published_uncertainty": float(entry["uncertainty"]),
                    "published_source": published["source"],
                }
    return {}


def _rates(study: Job, samples: pd.DataFrame, published: Job) -> Iterator[Row]:
    for _, points in samples.groupby(_METHOD, sort=False):
        method = picked(points.iloc[0], *_METHOD, "order")
        method |= _published(study, "{scheme}/{weight}".format(**method), published)
        for basis, exact in (("error", "exact"), ("step_error", "exact_infinite")):
            expected = points[exact] - points["reference"]
            for selection, fit in (("asymptotic", fit_asymptotic_rate), ("all", fit_rate)):
                rate = fit(points["step"], points[basis], points["stderr"], expected)
                yield {**method, "basis": basis, "selection": selection, **asdict(rate)}


def _ensemble_tables(study: Job, samples: pd.DataFrame, solved: Row, published: Job) -> Rows:
    """Set the samples beside their exact values, and both beside the SDE's own response."""
    (known,), keys = solved["reference"], [*_METHOD, "step", "horizon"]
    exact = pd.DataFrame(solved["exact"], columns=[*keys, "exact", "solver_error"])
    # The last horizon at each step is the infinite one.
    exact["exact_infinite"] = exact.groupby(keys[:-1])["exact"].transform("last")
    samples = samples.merge(exact, "left", keys)
    for rows in (exact, samples):
        rows["order"] = list(map(response_order, rows["scheme"], rows["weight"]))
        rows["reference"] = known.get("reference", math.nan)
        rows["horizon_bias"] = rows["exact"] - rows["exact_infinite"]
    exact["error"], samples = exact["exact"] - exact["reference"], _compared(samples, "exact")
    samples["step_error"] = samples["error"] - samples["horizon_bias"]
    tables = Rows(samples=samples.to_dict("records"))
    if study["kind"] in STEP_KINDS:
        tables["rates"] = list(_rates(study, samples, published))
        for _, curve in exact.query("horizon == inf").groupby(_METHOD):
            noise = curve["solver_error"] + known.get("solver_error", 0)
            exact.loc[curve.index, "slope"] = local_slopes(curve["step"], curve["error"], noise)
    return tables | {"exact": exact.to_dict("records")}


def _runs(study: Job, solved: Row, timings: list[Row]) -> Iterator[Row]:
    """The estimates of a sweep or a study of costs. Their own cost is added to `timings`."""
    known = {r.get("parameter_value"): r.get("reference", math.nan) for r in solved["reference"]}
    for stored in _records(study["sources"][1:]):
        for row in stored["rows"]:
            # Old records have no times.
            defaults = {"reference": known[row.get("parameter_value")], "seconds": math.nan}
            yield defaults | set_biases_apart(row, study)
        timings.append(
            {
                "stage": study["kind"],
                "part": row["estimator"],
                "jobs": 1,
                "path_steps": sum(row["path_steps"] for row in stored["rows"]),
                "seconds": stored["seconds"],
                "cpu": stored.get("cpu"),
            }
        )


def _costs(runs: pd.DataFrame) -> Iterator[Row]:
    """A row of both `cost` and `cost_times`, for each estimator and budget."""
    for (estimator, budget), group in runs.groupby(["estimator", "budget"], sort=False):
        error, low, high = root_mean_square(group["error"])
        # The median leaves out the repeat that compiled the kernel.
        seconds, fastest, slowest = group["seconds"].quantile([0.5, 0, 1])
        yield {
            "estimator": estimator,
            "budget": budget,
            "repeats": len(group),
            "path_steps": group["path_steps"].mean(),
            "rms_error": error,
            "low": low,
            "high": high,
            "rms_stderr": root_mean_square(group["stderr"])[0],
            "warned": sum(map(bool, group["warnings"])),
            "biased": sum(map(bool, group["biases"])),
            "seconds": seconds,
            "fastest": fastest,
            "slowest": slowest,
        }


def _description(study: Job) -> Row:
    return {
        **study,
        "model": Path(study["model"]).stem,
        "parameters": json.dumps(study["parameters"]) if study["parameters"] else "",
        "deliberate_bias": " ".join(study.get("deliberate_bias", [])),
    }


def _estimate_tables(study: Job) -> Rows:
    tables = Rows(experiments=[_description(study)], estimates=[], timings=[])
    for stored in _records(study["sources"]):
        tables["estimates"] += stored["rows"]
        value = stored["rows"][0]["parameter_value"]
        part = "" if value is None else f"{study['parameter']}={value!r}"
        merging = {"stage": "merge", "jobs": 1, "seconds": stored["seconds"]}
        tables["timings"] += [row | {"part": part} for row in (*stored["timings"], merging)]
    return tables


def _others_values(study: Job, published: Job) -> Iterator[Row]:
    """The published values for the very same model and parameters, at any size."""
    for system in published["systems"]:
        parameters = {name: str(value) for name, value in system.get("parameters", {}).items()}
        is_same = (parameters, "N") == (study["parameters"], study["parameter"])
        if is_same and _is_example(study, system["model"]):
            for entry in system["values"]:
                numbers = {key: float(entry.get(key, "nan")) for key in ("value", "stderr")}
                yield {**entry, **numbers, "parameter_value": float(entry["N"])}


def _size_tables(study: Job, stored: Row, published: Job) -> Rows:
    kind, rows, description = study["kind"], stored["rows"], _description(study)
    if kind == "transport":
        rows += _others_values(study, published["transport"])
    else:
        description |= picked(rows[0], "observable", "forcing")
        rows = list(map(_with_variance_stderr, rows))
    timings = [row | {"stage": kind, "cpu": stored["cpu"]} for row in stored["timings"]]
    return {"experiments": [description], kind: rows, "timings": timings}


def _study_tables(study: Job, published: Job, screened: Sequence[Row]) -> Rows:
    if (kind := study["kind"]) == "estimate":
        return _estimate_tables(study)
    first = next(_records(study["sources"]))
    if kind in SIZE_KINDS:
        return _size_tables(study, first, published)
    model, timings = job_model(study), [{"stage": "exact", "jobs": 1, "seconds": first["seconds"]}]
    observable, forcing = job_pair(study, model)
    description = _description(study) | {"observable": observable, "forcing": forcing}
    tables = Rows(experiments=[description], reference=first["reference"], timings=timings)
    if kind in ENSEMBLE_KINDS:
        samples = pd.DataFrame(_samples(study, model, screen_findings(study, screened), timings))
        return tables | _ensemble_tables(study, samples, first, published)
    runs = _compared(pd.DataFrame(_runs(study, first, timings)), "reference")
    tables["sweeps" if kind == "sweep" else "cost_runs"] = runs.to_dict("records")
    if kind == "cost":
        tables["cost"] = tables["cost_times"] = list(_costs(runs))
    return tables


def write_tables(
    job: Job, paths: Mapping[str, str], screened: Sequence[Row] = (), *, need_receipts: bool = False
) -> None:
    """Merge every experiment's results, and write each table to its path.

    `screened` holds the outcome of the ensembles' checks. Stale records are refused. So, with
    `need_receipts`, are those of unknown origin.
    """
    tables: Rows = defaultdict(list)
    for study in job["studies"]:
        require_current(study["sources"], need_receipts=need_receipts)
        for name, rows in _study_tables(study, job["published"], screened).items():
            tables[name] += [{**row, "experiment": study["name"]} for row in rows]
    for name, path in paths.items():
        write_table(path, name, tables[name])
