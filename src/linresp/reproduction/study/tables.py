"""A run's tables, from its shards, estimates and exact answers."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from linresp.estimators.shards import merge_shards, shard_rows
from linresp.methods import response_order
from linresp.model import Model
from linresp.reproduction.rates import fit_asymptotic_rate, fit_rate, local_slopes, root_mean_square
from linresp.reproduction.study.cautions import set_biases_apart
from linresp.reproduction.study.csv_files import COLUMNS, write_table
from linresp.reproduction.study.fields import SIZE_KINDS, STEP_KINDS
from linresp.reproduction.study.jobs import (
    Job,
    Row,
    job_experiment,
    job_model,
    job_pair,
    read_record,
)
from linresp.reproduction.study.receipts import require_current

Rows = dict[str, list[Row]]
# A product of two jointly normal factors has a kurtosis between 9 and 15.
_KURTOSIS = 15


def _z(row: Row, expected: float) -> float:
    return (row["value"] - expected) / row["stderr"] if row["stderr"] > 0 else math.nan


def _variance_stderr(row: Row) -> float:
    return float(row["variance"] * math.sqrt((_KURTOSIS - 1) / row["samples"]))


def _is_example(study: Job, name: str) -> bool:
    return Path(study["model"]).parts[-3:] == ("config", "models", f"{name}.yaml")


def _exact(study: Job, rows: list[Row], reference: Row) -> list[Row]:
    if not rows:
        return []
    frame = pd.DataFrame(rows)
    frame["order"] = [response_order(row["scheme"], row["weight"]) for row in rows]
    frame["reference"] = reference.get("reference", math.nan)
    frame["error"] = frame["exact"] - frame["reference"]
    infinite = np.isinf(frame["horizon"])
    keys = [frame[key] for key in ("scheme", "weight", "step")]
    frame["horizon_bias"] = frame["exact"] - frame["exact"].where(infinite).groupby(keys).transform(
        "max"
    )
    frame["slope"] = math.nan
    if study["kind"] in STEP_KINDS:
        for _, curve in frame[infinite].groupby(["scheme", "weight"]):
            noise = curve["solver_error"] + reference.get("solver_error", 0)
            frame.loc[curve.index, "slope"] = local_slopes(curve["step"], curve["error"], noise)
    return [{str(k): v for k, v in row.items()} for row in frame.to_dict("records")]


def _ensembles(study: Job, model: Model, exact: list[Row], reference: float) -> Rows:
    expected = {(r["scheme"], r["weight"], r["step"], r["horizon"]): r["exact"] for r in exact}
    pair, tables = job_pair(study, model), Rows(samples=[], timings=[])
    for step, files in study["shards"].items():
        experiment = job_experiment(study, float(step))
        shard = merge_shards(files, model, experiment, study["samples"])
        cost = {"jobs": len(files), "path_steps": experiment.cost * study["samples"]}
        timing = {"stage": "shards", "part": f"h={step}", "seconds": shard.seconds}
        tables["timings"].append({**timing, **cost, "cpu": shard.cpu})
        for row in shard_rows(model, experiment, shard):
            wanted = study["kind"] == "centring" or row["estimator"] == "clr"
            if not wanted or (row["observable"], row["forcing"]) != pair:
                continue
            key = (row["scheme"], row["weight"], row["step"])
            finite = expected.get((*key, row["horizon"]), math.nan)
            infinite = expected.get((*key, math.inf), math.nan)
            row |= {
                "order": response_order(row["scheme"], row["weight"]),
                "variance_stderr": _variance_stderr(row),
                "exact": finite,
                "exact_infinite": infinite,
                "reference": reference,
                "z": _z(row, finite),
                "error": row["value"] - reference,
                "step_error": row["value"] - reference - (finite - infinite),
            }
            tables["samples"].append(row)
    return tables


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


def _rates(study: Job, samples: list[Row], published: Job) -> list[Row]:
    rows = []
    for _, points in pd.DataFrame(samples).groupby(["scheme", "weight"], sort=False):
        method = {key: points[key].iloc[0] for key in ("scheme", "weight", "order")}
        theirs = _published(study, f"{method['scheme']}/{method['weight']}", published)
        for basis, exact in (("error", "exact"), ("step_error", "exact_infinite")):
            expected = points[exact] - points["reference"]
            for selection, fit in (("asymptotic", fit_asymptotic_rate), ("all", fit_rate)):
                rate = asdict(fit(points["step"], points[basis], points["stderr"], expected))
                rows.append({**method, "basis": basis, "selection": selection, **rate, **theirs})
    return rows


def _costs(runs: list[Row], reference: float) -> Rows:
    runs = [{**run, "reference": reference, "error": run["value"] - reference} for run in runs]
    rows, times = [], []
    for _, group in pd.DataFrame(runs).groupby(["estimator", "budget"], sort=False):
        error, low, high = root_mean_square(group["error"])
        about = {key: group[key].iloc[0] for key in ("estimator", "budget")}
        about["repeats"] = len(group)
        # The median leaves out the repeat that compiled the kernel. Old records have no times.
        seconds = group.reindex(columns=["seconds"])["seconds"].quantile([0.5, 0, 1])
        times.append(about | dict(zip(("seconds", "fastest", "slowest"), seconds, strict=True)))
        rows.append(
            {
                **about,
                "path_steps": group["path_steps"].mean(),
                "rms_error": error,
                "low": low,
                "high": high,
                "rms_stderr": root_mean_square(group["stderr"])[0],
                "warned": int((group["warnings"] != "").sum()),
                "biased": int((group["biases"] != "").sum()),
            }
        )
    return {"cost_runs": runs, "cost": rows, "cost_times": times}


def _description(study: Job) -> Row:
    parameters = json.dumps(study["parameters"]) if study["parameters"] else ""
    about = {"model": Path(study["model"]).stem, "parameters": parameters}
    return {**study, **about, "deliberate_bias": " ".join(study.get("deliberate_bias", []))}


def _note_biases(study: Job, samples: list[Row], screened: Sequence[Row]) -> None:
    """Put what an ensemble's checks found beside the point at which they ran."""
    for found in (row for row in screened if row["name"] == study["name"]):
        checked = [row for row in samples if row["step"] == found["step"]]
        longest = max(row["horizon"] for row in checked)
        for row in (row for row in checked if row["horizon"] == longest):
            row["biases"] = set_biases_apart(found, study)["biases"]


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
    """Those of the very same model and parameters, at whatever sizes they are known."""
    for system in published["systems"]:
        parameters = {name: str(value) for name, value in system.get("parameters", {}).items()}
        is_same = (parameters, "N") == (study["parameters"], study["parameter"])
        if is_same and _is_example(study, system["model"]):
            for entry in system["values"]:
                numbers = {key: float(entry.get(key, "nan")) for key in ("value", "stderr")}
                yield {**entry, **numbers, "parameter_value": float(entry["N"])}


def _size_tables(study: Job, published: Job) -> Rows:
    kind, stored = study["kind"], read_record(study["runs"][0])
    if kind == "transport":
        description = _description(study)
        rows = [*stored["rows"], *_others_values(study, published["transport"])]
    else:
        pair = {key: stored["rows"][0][key] for key in ("observable", "forcing")}
        description = _description(study) | pair
        rows = [row | {"variance_stderr": _variance_stderr(row)} for row in stored["rows"]]
    timings = [row | {"stage": kind, "cpu": stored["cpu"]} for row in stored["timings"]]
    return {"experiments": [description], kind: rows, "timings": timings}


def _study_tables(study: Job, published: Job, screened: Sequence[Row]) -> Rows:
    if study["kind"] == "estimate":
        return _estimate_tables(study)
    if study["kind"] in SIZE_KINDS:
        return _size_tables(study, published)
    model, solved = job_model(study), read_record(study["exact"])
    observable, forcing = job_pair(study, model)
    description = _description(study) | {"observable": observable, "forcing": forcing}
    known = {r.get("parameter_value"): r.get("reference", math.nan) for r in solved["reference"]}
    tables = Rows(experiments=[description], reference=solved["reference"])
    timings = [{"stage": "exact", "jobs": 1, "seconds": solved["seconds"]}]
    runs: list[Row] = []
    for path in study.get("runs", []):
        stored = read_record(path)
        runs += [set_biases_apart(row, study) for row in stored["rows"]]
        cost = {"jobs": 1, "path_steps": sum(row["path_steps"] for row in stored["rows"])}
        timing = {"stage": study["kind"], "part": stored["rows"][0]["estimator"]}
        timings.append({**timing, **cost, "seconds": stored["seconds"], "cpu": stored.get("cpu")})
    if study["kind"] == "cost":
        tables |= _costs(runs, known[None])
    elif study["kind"] == "sweep":
        answers = [known[run["parameter_value"]] for run in runs]
        tables["sweeps"] = [
            {**run, "reference": answer, "z": _z(run, answer)}
            for run, answer in zip(runs, answers, strict=True)
        ]
    else:
        tables["exact"] = _exact(study, solved["exact"], solved["reference"][0])
        tables |= _ensembles(study, model, tables["exact"], known[None])
        _note_biases(study, tables["samples"], screened)
        if study["kind"] in STEP_KINDS:
            tables["rates"] = _rates(study, tables["samples"], published)
    return tables | {"timings": timings + tables.get("timings", [])}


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
