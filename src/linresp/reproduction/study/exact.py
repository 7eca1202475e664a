"""An experiment's answers without sampling noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from linresp.errors import InputError, RunError
from linresp.estimators.report import mean_column
from linresp.inputs import parse_choice
from linresp.methods import build_steps
from linresp.methods.step import duration, horizon_steps
from linresp.model import Model
from linresp.model.formulas import Formulas, padded, solved_rows
from linresp.reference import solve_discrete, solve_stationary
from linresp.reproduction.study import Job, Row
from linresp.reproduction.study.fields import ENSEMBLE_KINDS, STEP_KINDS
from linresp.reproduction.study.jobs import job_model, job_pair

#: Name → the response as a function of the swept parameter.
ClosedForms = Mapping[str, Callable[[float], float]]


def _indices(job: Job, model: Model) -> tuple[int, int]:
    observable, forcing = job_pair(job, model)
    return model.quantities.responses[observable], model.columns.index(forcing)


def _stationary(job: Job, model: Model) -> Row:
    """The SDE's own values, or the reason why the solver has none."""
    i, j = _indices(job, model)
    try:
        steady = solve_stationary(model)
        formulas = Formulas(model, steady.mean, steady.response)
        values, errors = solved_rows(formulas, steady.mean_error, steady.response_error)
    except (InputError, RunError) as error:
        return {"source": "none", "note": str(error)}
    return {
        "source": "solver",
        "reference": values[i, j],
        "solver_error": errors[i, j],
        "mean": mean_column(model, steady.mean[:, None], values)[i, j],
        "clr_variance": padded(model, steady.clr_variance, np.nan)[i, j],
        "weight_variance": steady.weight_variance[j],
    }


def _filled(sampled: list[float], grid: Iterable[float]) -> list[float]:
    """The sampled values, and those of the grid that are not next to one."""
    extra = [x for x in grid if not any(math.isclose(x, s, rel_tol=0.03) for s in sampled)]
    return sorted({*sampled, *(float(f"{x:.6g}") for x in extra)})


def _refined(sampled: list[float], density: int, smallest: float = math.inf) -> list[float]:
    """Fill in `density` points to each halving, down to the least sampled value or `smallest`."""
    low, high = min(smallest, *sampled), max(sampled)
    count = math.ceil(density * math.log2(high / low) - 0.5)
    return _filled(sampled, [high * 2 ** (-k / density) for k in range(count)] + [low])


def _curves(job: Job, model: Model) -> tuple[list[Row], list[str]]:
    """Each method's expectation on a grid that includes the sampled points."""
    steps, horizons, density = job["steps"], job["horizons"], job["curve_density"]
    if job["kind"] in STEP_KINDS:
        steps = _refined(steps, density, job["smallest_step"])
    else:
        horizons = _refined(horizons, density)
    methods, pair = [tuple(method.split("/")) for method in job["methods"]], _indices(job, model)
    rows, notes = [], []
    for scheme, symbolic in build_steps(model, methods).items():
        for step in steps:
            counts = [*sorted({horizon_steps(horizon, step) for horizon in horizons}), None]
            try:
                exact = solve_discrete(symbolic, step, counts)
            except (InputError, RunError) as error:
                notes.append(str(error))
                continue
            rows += [
                {
                    "scheme": scheme,
                    "weight": weight,
                    "step": step,
                    "horizon": math.inf if count is None else duration(count, step),
                    "exact": Formulas(model, exact.mean[k], values[k]).rows[pair],
                    "solver_error": exact.error,
                }
                for weight, values in exact.response.items()
                for k, count in enumerate(counts)
            ]
    return rows, notes


def _sweep(job: Job, closed_forms: ClosedForms) -> list[Row]:
    what = f"config key '{job['name']}.answer'"
    answer = parse_choice(job["answer"], what, ["solver", *closed_forms])
    spacing = np.geomspace if job["axes"] == "log" else np.linspace
    grid = spacing(min(job["values"]), max(job["values"]), job["curve_points"])
    rows = []
    for value in _filled(job["values"], grid):
        if answer == "solver":
            row = _stationary(job, job_model(job, value))
        else:
            row = {"source": answer, "reference": float(closed_forms[answer](value))}
        rows.append({"parameter_value": value, **row})
    return rows


def solve_study(job: Job, closed_forms: ClosedForms) -> dict[str, list[Row]]:
    """Rows for the tables `reference` and `exact`. Past the solvers' limits, a note says why."""
    if job["kind"] == "sweep":
        return {"reference": _sweep(job, closed_forms), "exact": []}
    model = job_model(job)
    reference = _stationary(job, model)
    rows, notes = _curves(job, model) if job["kind"] in ENSEMBLE_KINDS else ([], [])
    reference["note"] = " ".join([reference.get("note", ""), *dict.fromkeys(notes)]).strip()
    return {"reference": [reference], "exact": rows}
