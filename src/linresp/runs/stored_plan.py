"""A plan as plain data, from which another process builds the same estimator without a pilot.

No formula is stored. The basis of the control variates is derived again from the model and the
pilot's states, by its recipe, and takes the stored coefficients.
"""

from __future__ import annotations

import base64
import itertools
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from linresp.checks.ensemble import Basins, SlowMode
from linresp.controls.fit import Fit
from linresp.errors import InputError
from linresp.estimators import steady_estimators
from linresp.estimators.moments import Batches, Moments, Readings
from linresp.estimators.sampler import Tally, Timeline
from linresp.methods import SCHEMES
from linresp.model import Model
from linresp.pilots.choice import basis_series
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.exploration import Relaxation
from linresp.pilots.planning import Plan
from linresp.pilots.request import Goal, Request
from linresp.pilots.steady_state import SteadyState, exact_controls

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
        dtype = "?" if value["dtype"] == "?" else "<f8"
        return np.frombuffer(base64.b64decode(value["data"]), dtype).reshape(value["shape"]).copy()
    if kind == "float":
        return float(value["data"])
    entries = {key: decoded(entry) for key, entry in value.items() if key != "is"}
    return entries if kind is None else _RECORDS[kind](**entries)


def request_contents(request: Request) -> dict[str, Any]:
    """The request's fields, without the scheme and the goal, which are stored apart."""
    name = request.estimator.name if request.estimator else None
    return contents(request, "scheme", "goal", "sizes") | {"estimator": name}


def rebuilt_request(stored: Mapping[str, Any]) -> Request:
    """The inverse of `request_contents`, with the plan's scheme and goal."""
    given = dict(stored["request"])
    if stored["format"] == 1:
        damping = given.pop("damping")
        given["options"] = {} if damping is None else {"damping": damping}
    if given["estimator"]:
        given["estimator"] = steady_estimators()[given["estimator"]]
    return Request(scheme=SCHEMES[stored["scheme"]], goal=stored["goal"], **given)


def plan_contents(plan: Plan) -> dict[str, Any]:
    """The plan's fields that cannot be had from the model."""
    estimator, steady, fit = plan.estimator, plan.steady, plan.fit
    return {
        "scene": {"step": steady.step, "relaxation": steady.relaxation, "survey": steady.basins},
        "floors": steady.discretisation.widths,
        "slow_mode": steady.slow_mode,
        "is_exact": steady.exact is not None,
        "scheme": estimator.scheme.name,
        "estimator": estimator.name,
        "constants": {str(symbol): value for symbol, value in estimator.extra_values.items()},
        "start": contents(estimator.start, "offsets"),
        "controls": fit and {"recipe": fit.recipe, "first": fit.first, "second": fit.second},
        "plan": contents(plan, "steady", "estimator", "fit", "total_time")
        | {"exposure": plan.total_time},
    }


def _fit(steady: SteadyState, recipe: tuple[str, int] | None, first: Any, second: Any) -> Fit:
    """Derive the basis again, and give it the stored coefficients. Exact ones have no recipe."""
    families = steady.exact.fit.families if steady.exact else []
    if recipe:
        given, kinds = basis_series(steady)
        families = given + next(itertools.islice(kinds[recipe[0]], recipe[1], None), [])
    if sum(map(len, families)) != first.shape[1]:
        raise InputError("The plan's control variates come out otherwise here; make it again.")
    unused = np.empty(0)
    return Fit(steady.model, families, first, second, unused, unused, (unused, unused), recipe)


def rebuilt_plan(model: Model, request: Request, stored: Mapping[str, Any]) -> Plan:
    """The inverse of `plan_contents`."""
    discretisation = Discretisation.of(model, request).with_widths(stored.get("floors", {}))
    found = stored["scene"]
    steady = SteadyState(
        discretisation, found["step"], found["relaxation"], found["survey"], stored.get("slow_mode")
    )
    if stored["is_exact"]:
        steady = replace(steady, exact=exact_controls(steady.model, steady.relaxation.visited))
    fit = stored["controls"] and _fit(steady, **stored["controls"])
    kind = steady_estimators()[stored["estimator"]]
    estimator = discretisation.estimator(kind, fit.controlled() if fit else steady.model)
    constants = {symbol: stored["constants"][str(symbol)] for symbol in estimator.extra_values}
    estimator = estimator.with_values(constants).started(
        replace(estimator.start, **stored["start"])
    )
    sizes = dict(stored["plan"])
    sizes["total_time"] = sizes.pop("exposure")
    return Plan(steady=steady, estimator=estimator, fit=fit, **sizes)
