"""A solver's answer to a request with a tolerance, in the shape of a sampled one."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from linresp.checks.definition import unsaid_total
from linresp.estimators.report import label, mean_column, result_from
from linresp.estimators.scales import MEAN_ROUNDING, natural_sizes, with_formula_sizes
from linresp.model import Model
from linresp.model.formulas import Formulas, solved_rows
from linresp.pilots.context import Pilots
from linresp.result import SOLVER, Curve, Result
from linresp.runs.tolerance import marks, tolerance_check

if TYPE_CHECKING:
    from linresp.reference import Stationary

#: Nothing was sampled. A number stays a number, for programs that compute with the settings.
_NO_SAMPLING = {"step": 0.0, "steps": 0, "horizon": 0.0, "burn_in": 0.0, "samples": 0}


def solved_result(model: Model, solution: Stationary, pilots: Pilots, reason: str) -> Result:
    """The solver's error counts as truncation. The pilots' states give the natural sizes."""
    request, explored = pilots.request, pilots.explored
    assert request.goal and explored
    formulas = Formulas(model, solution.mean, solution.response)
    value, error = solved_rows(formulas, solution.mean_error, solution.response_error)
    sizes = with_formula_sizes(
        formulas, explored.states, natural_sizes(model, explored.states, explored.time)
    )
    # A response that a sampler could not tell from 0 need not have digits of its own here either.
    goal = pilots.goal
    is_missed = error > goal.allowed(value, error, sizes)
    blurred = np.where(is_missed, np.maximum(error, goal.relative * sizes), error)
    mean = solution.mean[:, None]
    rows = label(
        model,
        value=value,
        **dict.fromkeys(("low", "high"), value),
        **dict.fromkeys(("stderr", "variance", "step_error", "sampling_error"), 0.0),
        **dict.fromkeys(("error", "truncation_error"), error),
        mean=mean_column(model, mean, value),
        mean_error=mean_column(
            model, solution.mean_error[:, None] + MEAN_ROUNDING * np.abs(mean), error
        ),
        is_solved=True,
        **marks(goal, value, blurred, sizes),
    )
    settings: dict[str, object] = {
        "scheme": "none",
        "weight": None,
        "estimator": SOLVER,
        **_NO_SAMPLING,
    }
    settings |= {"seed": request.seed, "precision": "double", **request.goal.settings()}
    settings |= {"window": 0.0, "controls": 0, "choice": reason}
    result = result_from(model, rows, settings, pilots.runner.path_steps)
    unsaid = unsaid_total(formulas, np.broadcast_to(solution.unsaid, formulas.responses.shape))
    reached = tolerance_check(request.goal, error, goal.allowed(value, blurred, sizes))
    result = replace(result, curve=Curve("window", [(0.0, rows)]))
    return result.checked(*filter(None, [unsaid]), reached)
