"""A plan as plain data, from which another process builds the same estimator without a pilot.

No formula is stored. The basis of the control variates is derived again from the model and the
pilot's states, by its recipe, and takes the stored coefficients.
"""

from __future__ import annotations

import base64
import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from linresp.checks.ensemble import Basins, SlowMode
from linresp.controls.fit import Fit
from linresp.engine import Runner
from linresp.errors import InputError
from linresp.estimators import steady_estimators
from linresp.estimators.moments import Batches, Moments, Readings
from linresp.estimators.sampler import Tally, Timeline
from linresp.methods import SCHEMES
from linresp.model import Model
from linresp.pilots.choice import basis_series
from linresp.pilots.context import Pilots
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.exploration import Relaxation
from linresp.pilots.planning import Plan
from linresp.pilots.request import Goal, Request
from linresp.pilots.steady_state import SteadyState
from linresp.runs.extrapolation import Level
from linresp.runs.sequential import SequentialRun
from linresp.transforms.conservation import reduced

#: By the name that a file gives each, which stays when a class gets another.
_RECORDS: dict[str, type] = {
    "Batches": Batches,
    "Goal": Goal,
    "Moments": Moments,
    "Readings": Readings,
    "Relaxation": Relaxation,
    "SlowMode": SlowMode,
    "Survey": Basins,
    "Tally": Tally,
    "Timeline": Timeline,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}
#: The format in which plans and parts are written. Earlier ones are still read.
PARTS_FORMAT = 2


def contents(record: Any, *without: str) -> dict[str, Any]:
    """A dataclass's fields by name."""
    return {f.name: getattr(record, f.name) for f in fields(record) if f.name not in without}


def encoded(value: Any) -> Any:
    """What JSON lacks becomes an object whose key `is` names its type. A list becomes a tuple."""
    if isinstance(value, np.ndarray):
        dtype = "?" if value.dtype == bool else "<f8"
        data = base64.b64encode(value.astype(dtype).tobytes()).decode()
        return {"is": "array", "dtype": dtype, "shape": list(value.shape), "data": data}
    if isinstance(value, np.generic):
        return encoded(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"is": "float", "data": repr(value)}
    if type(value) in _NAMES:
        return {"is": _NAMES[type(value)], **encoded(contents(value))}
    if isinstance(value, Mapping):
        return {key: encoded(entry) for key, entry in value.items()}
    return list(map(encoded, value)) if isinstance(value, list | tuple) else value


def decoded(value: Any) -> Any:
    """The inverse of `encoded`."""
    if isinstance(value, list):
        return tuple(map(decoded, value))
    if not isinstance(value, dict):
        return value
    if (kind := value.get("is")) == "array":
        flat = np.frombuffer(base64.b64decode(value["data"]), value["dtype"])
        return flat.reshape(value["shape"]).copy()
    if kind == "float":
        return float(value["data"])
    entries = {key: decoded(entry) for key, entry in value.items() if key != "is"}
    return entries if kind is None else _RECORDS[kind](**entries)


@contextlib.contextmanager
def reading(stored: Mapping[str, Any], what: str) -> Iterator[Any]:
    """Decode a plan or a part, and refuse it if the block finds it damaged."""
    try:
        if stored["format"] not in range(1, PARTS_FORMAT + 1):
            raise InputError(f"The {what} has another format; make it again with this version.")
        yield decoded(stored)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The {what} is damaged ({error}); make it again.") from None


def stored_plan(model: Model, run: SequentialRun, batches: Mapping[Level, int]) -> dict[str, Any]:
    """What cannot be had from the model, for a long run of so many batches on this run's plan."""
    plan, steady, request = run.plan, run.steady, run.pilots.request
    estimator, fit = plan.estimator, plan.fit
    named = {"estimator": request.estimator and request.estimator.name}
    sizes = contents(plan, "steady", "estimator", "fit", "total_time")
    stored = {
        "format": PARTS_FORMAT,
        "model": model.digest,
        "keeps_tables": bool(steady.model.directions),
        "request": contents(request, "scheme", "goal", "sizes") | named,
        "goal": request.goal,
        "ladder": {"order": plan.order, "has_push": estimator.has_push, "fine": max(batches)},
        "batches": list(batches.items()),
        "path_steps": run.pilots.runner.path_steps,
        "scene": {"step": steady.step, "relaxation": steady.relaxation, "survey": steady.basins},
        "floors": steady.discretisation.widths,
        "slow_mode": steady.slow_mode,
        "is_exact": steady.exact is not None,
        "scheme": estimator.scheme.name,
        "estimator": estimator.name,
        "constants": {str(symbol): value for symbol, value in estimator.extra_values.items()},
        "start": contents(estimator.start, "offsets"),
        "controls": fit and {"recipe": fit.recipe, "first": fit.first, "second": fit.second},
        "plan": sizes | {"exposure": plan.total_time},
    }
    return encoded(stored)


def _request(stored: Mapping[str, Any]) -> Request:
    """The stored request, with the scheme that the plan chose."""
    given = dict(stored["request"])
    if stored["format"] == 1:
        damping = given.pop("damping")
        given["options"] = {} if damping is None else {"damping": damping}
    if given["estimator"]:
        given["estimator"] = steady_estimators()[given["estimator"]]
    return Request(scheme=SCHEMES[stored["scheme"]], goal=stored["goal"], **given)


def _fit(steady: SteadyState, recipe: tuple[str, int] | None, first: Any, second: Any) -> Fit:
    """Derive the basis again, and give it the stored coefficients. Exact ones have no recipe."""
    families = steady.exact.families if steady.exact else []
    if recipe:
        given, kinds = basis_series(steady)
        families = given + next(itertools.islice(kinds[recipe[0]], recipe[1], None), [])
    if sum(map(len, families)) != first.shape[1]:
        raise InputError("The plan's control variates come out otherwise here; make it again.")
    unused = np.empty(0)
    return Fit(steady.model, families, first, second, unused, unused, (unused, unused), recipe)


def _plan(model: Model, request: Request, stored: Mapping[str, Any]) -> Plan:
    """The stored plan, with its estimator compiled again."""
    discretisation = Discretisation.of(model, request).with_widths(stored.get("floors", {}))
    found = stored["scene"]
    steady = SteadyState(
        discretisation, found["step"], found["relaxation"], found["survey"], stored.get("slow_mode")
    )
    if stored["is_exact"]:
        steady = steady.with_exact_controls()
    fit = stored["controls"] and _fit(steady, **stored["controls"])
    kind = steady_estimators()[stored["estimator"]]
    estimator = discretisation.estimator(kind, fit.controlled() if fit else steady.model)
    constants = {symbol: stored["constants"][str(symbol)] for symbol in estimator.extra_values}
    start = replace(estimator.start, **stored["start"])
    estimator = estimator.with_values(constants).started(start)
    sizes = dict(stored["plan"])
    sizes["total_time"] = sizes.pop("exposure")
    return Plan(steady=steady, estimator=estimator, fit=fit, **sizes)


def rebuilt_run(
    model: Model, plan: Mapping[str, Any], runner: Runner
) -> tuple[SequentialRun, dict[Level, int]]:
    """The plan's run before any sampling, and the number of batches at each level."""
    with reading(plan, "plan") as stored:
        rows = len(stored["plan"]["sizes"])
        if (stored["model"], rows) != (model.digest, model.quantities.count):
            raise InputError("The plan was made for another model, or other parameters.")
        request = _request(stored)
        pilots = Pilots(request, runner, request.goal.by_row(model))
        model = model if stored.get("keeps_tables") else model.entry_by_entry()
        # A plan of format 1 holds states of the model as it was written.
        planned = model if stored["format"] == 1 else reduced(model)
        run = SequentialRun(_plan(planned, request, stored), pilots)
        run.levels = replace(run.levels, fine=Level(*stored["ladder"]["fine"]))
        return run, {Level(*level): count for level, count in stored["batches"]}
