"""A plan as plain data, from which another process builds the same sampler without a pilot.

No formula is stored. The basis of the control variates is derived again from the model and the
pilot's states, by its recipe, and takes the stored coefficients.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from linresp.controls.family import Family
from linresp.controls.fit import Fit
from linresp.errors import InputError
from linresp.estimators.request import Request
from linresp.methods import SCHEMES
from linresp.model import Model
from linresp.pilots.controls import basis_series
from linresp.pilots.discretisation import Discretisation, steady_sampler
from linresp.pilots.linear import exact_controls
from linresp.pilots.planning import Plan
from linresp.pilots.steady_state import SteadyState
from linresp.runs.encoding import contents


def plan_contents(plan: Plan) -> dict[str, Any]:
    """All that cannot be had from the model."""
    sampler, fit = plan.sampler, plan.fit
    return {
        "scene": contents(plan.steady, "discretisation", "exact"),
        "is_exact": plan.steady.exact is not None,
        "scheme": sampler.scheme.name,
        "estimator": sampler.estimator,
        "constants": {str(symbol): value for symbol, value in sampler.extra_values.items()},
        "start": contents(sampler.start, "offsets"),
        "controls": fit and {"recipe": fit.recipe, "first": fit.first, "second": fit.second},
        "plan": contents(plan, "steady", "sampler", "fit"),
    }


def _basis(steady: SteadyState, recipe: tuple[str, int] | None) -> Sequence[Family]:
    if recipe is None:
        return steady.exact.fit.families if steady.exact else []
    given, kinds = basis_series(steady)
    return given + next(itertools.islice(kinds[recipe[0]], recipe[1], None), [])


def _fit(steady: SteadyState, recipe: tuple[str, int] | None, first: Any, second: Any) -> Fit:
    families, unused = _basis(steady, recipe), np.empty(0)
    if sum(map(len, families)) != first.shape[1]:
        raise InputError("The plan's control variates come out otherwise here; make it again.")
    return Fit(steady.model, families, first, second, unused, unused, (unused, unused), recipe)


def rebuilt_plan(model: Model, request: Request, stored: Mapping[str, Any]) -> Plan:
    """The inverse of `plan_contents`."""
    discretisation = Discretisation.of(model, replace(request, scheme=SCHEMES[stored["scheme"]]))
    steady, base = SteadyState(discretisation, **stored["scene"]), discretisation.sampler
    if stored["is_exact"]:
        steady = replace(steady, exact=exact_controls(steady.model, steady.relaxation.visited))
    fit = stored["controls"] and _fit(steady, **stored["controls"])
    method = (base.scheme, request.weight, request.precision)
    sampler = steady_sampler(
        stored["estimator"], fit.controlled() if fit else steady.model, *method
    )
    sampler = sampler.with_values({s: stored["constants"][str(s)] for s in sampler.extra_values})
    sampler = sampler.started(replace(base.start, **stored["start"]))
    return Plan(steady=steady, sampler=sampler, fit=fit, **stored["plan"])
