"""A run's tables, from its shards, estimates and exact answers."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from operator import itemgetter
from pathlib import Path

import pandas as pd

from linresp.estimators.shards import merge_shards, shard_rows
from linresp.methods import response_order
from linresp.model import Model
from linresp.reproduction.rates import fit_asymptotic_rate, fit_rate, local_slopes, root_mean_square
from linresp.reproduction.study import Job, Row, picked
from linresp.reproduction.study.cautions import screen_findings, set_biases_apart
from linresp.reproduction.study.csv_files import COLUMNS, write_table
from linresp.reproduction.study.fields import SIZE_KINDS, STEP_KINDS
from linresp.reproduction.study.jobs import job_experiment, job_model, job_pair, read_record
from linresp.reproduction.study.receipts import require_current

Rows = dict[str, list[Row]]
# A product of two jointly normal factors has a kurtosis between 9 and 15.
_KURTOSIS = 15
_method_and_step = itemgetter("scheme", "weight", "step")


def _compared(row: Row, reference: float, expected: float) -> Row:
    """An estimate with its error against the SDE's response, and its z against its expectation."""
    z = (row["value"] - expected) / row["stderr"] if row["stderr"] > 0 else math.nan
    return row | {"reference": reference, "error": row["value"] - reference, "z": z}


def _variance_stderr(row: Row) -> float:
    return row["variance"] * math.sqrt((_KURTOSIS - 1) / row["samples"])


def _is_example(study: Job, name: str) -> bool:
    return Path(study["model"]).parts[-3:] == ("config", "models", f"{name}.yaml")


def _add_slopes(exact: list[Row], reference_error: float) -> None:
    """Give each row at an infinite horizon the slope of its error up to the next step."""
    limits = pd.DataFrame(exact, columns=COLUMNS["exact"]).query("horizon == inf")
    for _, curve in limits.groupby(["scheme", "weight"]):
        noise = curve["solver_error"] + reference_error
        slopes = local_slopes(curve["step"], curve["error"], noise)
        for index, slope in zip(curve.index, slopes.tolist(), strict=True):
            exact[index]["slope"] = slope


def _samples(study: Job, model: Model, timings: list[Row]) -> Iterator[Row]:
    """Merge each step's shards into the rows under study, and add their cost to `timings`."""
    pair = job_pair(study, model)
    for step, files in study["shards"].items():
        experiment = job_experiment(study, float(step))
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
                yield row | {"is_longest": row["steps"] == max(experiment.steps)}


def _compare_ensemble(tables: Rows, reference: float, findings: list[Row]) -> None:
    """Set the samples beside their exact values, and both beside the SDE's own response."""
    expected = {(*_method_and_step(row), row["horizon"]): row["exact"] for row in tables["exact"]}
    for row in (*tables["exact"], *tables["samples"]):
        row["order"] = response_order(row["scheme"], row["weight"])
        row["exact"], row["exact_infinite"] = (
            expected.get((*_method_and_step(row), horizon), math.nan)
            for horizon in (row["horizon"], math.inf)
        )
        row["horizon_bias"] = row["exact"] - row["exact_infinite"]
    for row in tables["exact"]:
        row |= {"reference": reference, "error": row["exact"] - reference}
    biases = {found["step"]: found["biases"] for found in findings}
    for row in tables["samples"]:
        row |= _compared(row, reference, row["exact"])
        row["step_error"] = row["error"] - row["horizon_bias"]
        row["variance_stderr"] = _variance_stderr(row)
        # The checks ran at one step's longest horizon.
        row["biases"] = biases.get(row["step"]) if row["is_longest"] else ""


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


def _rates(study: Job, samples: list[Row], published: Job) -> Iterator[Row]:
    for _, points in pd.DataFrame(samples).groupby(["scheme", "weight"], sort=False):
        method = picked(points.iloc[0], "scheme", "weight", "order")
        method |= _published(study, "{scheme}/{weight}".format(**method), published)
        for basis, exact in (("error", "exact"), ("step_error", "exact_infinite")):
            expected = points[exact] - points["reference"]
            for selection, fit in (("asymptotic", fit_asymptotic_rate), ("all", fit_rate)):
                rate = fit(points["step"], points[basis], points["stderr"], expected)
                yield {**method, "basis": basis, "selection": selection, **asdict(rate)}


def _costs(runs: list[Row]) -> Iterator[Row]:
    """A row of both `cost` and `cost_times`, for each estimator and budget."""
    # Old records have no times.
    frame = pd.DataFrame(runs, columns=[*COLUMNS["cost_runs"], "seconds"])
    for (estimator, budget), group in frame.groupby(["estimator", "budget"], sort=False):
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
    for stored in map(read_record, study["runs"]):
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


def _size_tables(study: Job, published: Job) -> Rows:
    kind, stored, description = study["kind"], read_record(study["runs"][0]), _description(study)
    rows = stored["rows"]
    if kind == "transport":
        rows += _others_values(study, published["transport"])
    else:
        description |= picked(rows[0], "observable", "forcing")
        rows = [row | {"variance_stderr": _variance_stderr(row)} for row in rows]
    timings = [row | {"stage": kind, "cpu": stored["cpu"]} for row in stored["timings"]]
    return {"experiments": [description], kind: rows, "timings": timings}


def _study_tables(study: Job, published: Job, screened: Sequence[Row]) -> Rows:
    if (kind := study["kind"]) == "estimate":
        return _estimate_tables(study)
    if kind in SIZE_KINDS:
        return _size_tables(study, published)
    model, solved = job_model(study), read_record(study["exact"])
    observable, forcing = job_pair(study, model)
    description = _description(study) | {"observable": observable, "forcing": forcing}
    timings = [{"stage": "exact", "jobs": 1, "seconds": solved["seconds"]}]
    tables = picked(solved, "reference", "exact") | {
        "experiments": [description],
        "timings": timings,
    }
    known = {r.get("parameter_value"): r.get("reference", math.nan) for r in solved["reference"]}
    runs: list[Row] = []
    for stored in map(read_record, study.get("runs", [])):
        for row in stored["rows"]:
            reference = known[row.get("parameter_value")]
            runs.append(_compared(set_biases_apart(row, study), reference, reference))
        timings.append(
            {
                "stage": kind,
                "part": runs[-1]["estimator"],
                "jobs": 1,
                "path_steps": sum(row["path_steps"] for row in stored["rows"]),
                "seconds": stored["seconds"],
                "cpu": stored.get("cpu"),
            }
        )
    if kind == "sweep":
        tables["sweeps"] = runs
    elif kind == "cost":
        tables["cost_runs"] = runs
        tables["cost"] = tables["cost_times"] = list(_costs(runs))
    else:
        tables["samples"] = list(_samples(study, model, timings))
        _compare_ensemble(tables, known[None], screen_findings(study, screened))
    if kind in STEP_KINDS:
        _add_slopes(tables["exact"], solved["reference"][0].get("solver_error", 0))
        tables["rates"] = list(_rates(study, tables["samples"], published))
    return tables


def write_tables(
    job: Job, paths: Mapping[str, str], screened: Sequence[Row] = (), *, need_receipts: bool = False
) -> None:
    """Merge every experiment's results, and write each table to its path.

    `screened` holds the outcome of the ensembles' checks. Stale records are refused. So, with
    `need_receipts`, are those of unknown origin.
    """
    require_current(job["sources"], need_receipts=need_receipts)
    tables: Rows = defaultdict(list)
    for study in job["studies"]:
        for name, rows in _study_tables(study, job["published"], screened).items():
            tables[name] += [{**row, "experiment": study["name"]} for row in rows]
    for name, path in paths.items():
        # Beside an empty cell, pandas would round a long integer to a float.
        write_table(path, name, pd.DataFrame(tables[name], columns=COLUMNS[name], dtype=object))
