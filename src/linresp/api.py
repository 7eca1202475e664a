"""`estimate` and `reference`: read the arguments, then hand over to an estimator or a solver."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from linresp.checks.definition import unsaid_total
from linresp.engine import Runner
from linresp.errors import AccuracyWarning
from linresp.estimators.moments import Array
from linresp.estimators.report import label, result_from
from linresp.inputs import parse_count, parse_positive
from linresp.methods import Scheme, build_step
from linresp.methods.step import duration, horizon_steps
from linresp.model import Model, load_model
from linresp.model.formulas import Formulas, padded, solved_rows
from linresp.pilots.request import Request
from linresp.progress import reporting
from linresp.result import Result
from linresp.runs.fixed import estimate_at_fixed_settings
from linresp.runs.handover import estimate_to_tolerance, with_solver_advice
from linresp.runs.settings import (
    Number,
    read_burn_in,
    read_request,
    read_scheme,
    read_weight,
    refuse_given,
)
from linresp.transforms.conservation import reduced

_MAX_THREADS = 4096
Source = Model | str | PathLike[str] | Callable[[], Model]


def model_of(model: Source) -> Model:
    """The model itself, or the one in a file, or the one that a function makes."""
    if callable(model):
        return model()
    return model if isinstance(model, Model) else load_model(Path(model))


def read_options(
    threads: Any = None, max_seconds: Any = None, progress: bool = False, **settings: Any
) -> tuple[Request, Runner]:
    """Check the options of `estimate`. The time limit starts now."""
    runner = Runner(progress=progress)
    if threads is not None:
        runner.threads = parse_count(threads, "--threads", 1, _MAX_THREADS)
    if max_seconds is not None:
        runner.time_limit = parse_positive(max_seconds, "--max-seconds")
    return read_request(**settings), runner


def run_estimate(source: Source, request: Request, runner: Runner) -> Result:
    """Load the model and estimate, without issuing the result's warnings."""
    run = estimate_at_fixed_settings if request.sizes else estimate_to_tolerance
    with reporting("building the kernel", runner.progress):
        with runner.bounded():
            model = model_of(source)
        result = run(model, request, runner)
    return result if request.may_solve else with_solver_advice(result, model)


def estimate(
    model: Source,
    *,
    step: Number | None = None,
    horizon: Number | None = None,
    samples: Number | None = None,
    tolerance: Number | None = None,
    relative_tolerance: Number | None = None,
    scheme: str | Scheme | None = None,
    weight: str | None = None,
    estimator: str | None = None,
    controls: str | None = None,
    solver: str | None = None,
    burn_in: Number | None = None,
    window: Number | None = None,
    epsilon: Number | None = None,
    damping: Number | None = None,
    seed: int | str = 0,
    threads: int | str | None = None,
    precision: str = "double",
    max_seconds: Number | None = None,
    curve: bool = False,
    progress: bool = False,
    **options: Number | None,
) -> Result:
    """Sample every observable's response to every forcing.

    Give `tolerance` or `relative_tolerance`, or all of `step`, `horizon` and `samples`. Most
    arguments mirror an option of `linresp estimate`, and a number may be given as text.

    Args:
        model: a Model, the path of its file, or a function that makes it, whose time then counts
            towards `max_seconds`.
        step: the time step.
        horizon: the time over which each trajectory is averaged.
        samples: the number of trajectories.
        tolerance: the total error to stay below, with about 95% confidence.
        relative_tolerance: the same, as a share of each response. With both, either must be met.
        scheme: how a step is taken, such as "euler" or "taylor2".
        weight: the likelihood ratio's weight. By default it is the scheme's own.
        estimator: its name. By default "auto" with a tolerance, and otherwise "clr".
        controls: "auto" or "none", for control variates.
        solver: with a tolerance and no estimator, a noise-free solver may answer unless "none".
        burn_in: the time to run before averaging.
        window: for the estimators that have one. By default it comes from a pilot.
        epsilon: the push of "finite-difference". By default it comes from a pilot.
        damping: for "path-kernel" and "adjoint". By default it comes from pilots.
        seed: decides all the noise.
        threads: by default every core. It does not change the result.
        precision: "double" or "single".
        max_seconds: stop by then, and report the accuracy reached.
        curve: record more points for `Result.plot`.
        progress: write the stage and the predicted cost to standard error.
        options: those of an estimator that was added to the list.

    Returns:
        Every response, with its errors. Doubts about it are issued as AccuracyWarning, and kept in
        `Result.warnings` and `Result.checks`.

    Raises:
        InputError: for bad input.
        RunError: for a run that fails.

    Example:
        >>> model = linresp.Model("x", "-2*x", 1, {"push": 1}, {"position": "x"})
        >>> round(linresp.estimate(model, tolerance=0.01).response().value, 1)
        0.5
    """
    settings: dict[str, Any] = locals() | options
    del settings["model"], settings["options"]
    return _warned(run_estimate(model, *read_options(**settings)))


def _warned(result: Result, depth: int = 3) -> Result:
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=depth)
    return result


def _solved(
    formulas: Formulas,
    errors: tuple[Array, Array | float],
    unsaid: Array,
    settings: dict[str, Any],
    **more: Array,
) -> Result:
    """A solver's result. `errors` are those of the plain observables' means and responses."""
    value, error = solved_rows(formulas, *errors)
    rows = label(formulas.model, value=value, error=error, mean=formulas.means, **more)
    result = result_from(formulas.model, rows, settings)
    check = unsaid_total(formulas, unsaid)
    return _warned(result.checked(check) if check else result, 5)


@np.errstate(all="ignore")
def reference(
    model: Model | str | PathLike[str],
    *,
    step: Number | None = None,
    horizon: Number | None = None,
    scheme: str | Scheme | None = None,
    weight: str | None = None,
    burn_in: Number | None = None,
) -> Result:
    """Solve for the responses without sampling, for linear models and those of few variables.

    Args:
        model: a Model, or the path of its file.
        step: without it, the responses are the SDE's own, and `variance` is CLR's at long horizons.
            With it, they are the exact expectation of the CLR estimator.
        horizon, scheme, weight, burn_in: with `step`, as for `estimate`. The default horizon is
            infinite.

    Returns:
        Every response, with the solver's own `error`.

    Raises:
        InputError: for bad input, or a model beyond the solvers.
        RunError: if the solver does not converge.

    Example:
        >>> model = linresp.Model("x", "-2*x", 1, {"push": 1}, {"position": "x"})
        >>> round(linresp.reference(model).response().value, 9)
        0.5
    """
    from linresp.reference import solve_discrete, solve_stationary

    model = reduced(model_of(model))
    if step is None:
        refuse_given("needs --step", horizon=horizon, scheme=scheme, weight=weight, burn_in=burn_in)
        steady = solve_stationary(model)
        return _solved(
            Formulas(model, steady.mean, steady.response),
            (steady.mean_error, steady.response_error),
            steady.unsaid,
            {"solver": "fokker-planck" if steady.axes else "lyapunov"},
            variance=padded(model, steady.clr_variance, np.nan),
        )

    h, chosen = parse_positive(step, "--step"), read_scheme(scheme)
    weight = read_weight(weight) or chosen.weights[0]
    if horizon in (None, math.inf, "inf"):
        refuse_given("needs a finite --horizon", burn_in=burn_in)
        steps = None
    else:
        steps = horizon_steps(parse_positive(horizon, "--horizon"), h)
    skipped = read_burn_in(burn_in, h)
    if model.dimension <= 2:
        model = reduced(model.entry_by_entry()) if model.directions else model
        model = model.written_out("An exact expectation")
    exact = solve_discrete(build_step(model, chosen, [weight]), h, [steps], skipped)
    settings = {
        "solver": "exact-expectation",
        "scheme": chosen.name,
        "weight": weight,
        "estimator": "clr",
        "step": h,
        "steps": steps,
        "horizon": None if steps is None else duration(steps, h),
        "burn_in": None if steps is None else duration(skipped, h),
    }
    formulas = Formulas(model, exact.mean[0], exact.response[weight][0])
    return _solved(formulas, (exact.mean_error[0], exact.error), exact.unsaid[0], settings)
