"""`estimate` and `reference`: read the arguments, then hand over to an estimator or a solver."""

from __future__ import annotations

import contextlib
import math
import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from linresp.checks.definition import unsaid_total
from linresp.checks.evidence import more_time
from linresp.engine import PRECISIONS, Runner
from linresp.errors import AccuracyWarning, InputError
from linresp.estimators.moments import Array
from linresp.estimators.report import label
from linresp.estimators.request import (
    ESTIMATORS,
    STEADY,
    WEIGHTLESS,
    WINDOWED,
    Request,
    duration,
    horizon_steps,
)
from linresp.estimators.sampler import Timeline
from linresp.inputs import parse_choice, parse_count, parse_number, parse_positive
from linresp.methods import SCHEMES, WEIGHTS, Scheme, build_step, count_steps, model_for
from linresp.model import Model, load_model
from linresp.pilots.goal import Goal
from linresp.progress import reporting
from linresp.result import Check, Result
from linresp.runs.fixed import Sizes, estimate_steady, estimate_whole_path
from linresp.runs.tolerance import estimate_to_tolerance

#: Numbers may be given as text, in any spelling that a model file allows.
Number = float | str
_MAX_SAMPLES = 2**53
_MAX_THREADS = 4096


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _refuse_given(reason: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{_flag(name)} {reason}.")


def _model(model: Model | str | PathLike[str]) -> Model:
    return model if isinstance(model, Model) else load_model(Path(model))


def _model_for(model: Model | str | PathLike[str], request: Request) -> Model:
    """The model, written out if the methods asked for know no arrays."""
    if request.estimator == "green-kubo":
        return _model(model).written_out("Green–Kubo")
    return model_for(_model(model), [(_scheme(request.scheme), request.weight)])


def _scheme(scheme: str | Scheme | None) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    return SCHEMES[parse_choice("taylor2" if scheme is None else scheme, "--scheme", list(SCHEMES))]


def _weight(scheme: Scheme, weight: str | None) -> str:
    return scheme.weights[0] if weight is None else parse_choice(weight, "--weight", list(WEIGHTS))


def _burn_in_steps(burn_in: Number | None, step: float) -> int:
    length = 0.0 if burn_in is None else parse_number(burn_in, "--burn-in")
    if length < 0:
        raise InputError(f"--burn-in must not be negative, but is {length:g}.")
    return count_steps(length, step)


def _window_steps(window: Number | None, timeline: Timeline) -> int | None:
    if window is None:
        return None
    steps = count_steps(parse_positive(window, "--window"), timeline.step)
    if steps == 0:
        raise InputError(f"--window {window} is shorter than one step of {timeline.step:g}.")
    if steps > 100 * timeline.total:
        raise InputError(f"--window {window} is far longer than the run itself.")
    return steps


def _tolerance(value: Number | None, flag: str, largest: float) -> float:
    accuracy = 0.0 if value is None else parse_positive(value, flag)
    if value is not None and not 1e-100 < accuracy < largest:
        raise InputError(f"{flag} must lie between 1e-100 and {largest:g}, not {accuracy:g}.")
    return accuracy


def _estimator(name: str | None, has_goal: bool, weight: str | None) -> str | None:
    """None stands for auto. Only the windowed estimator has a weight, so one given decides."""
    chosen = parse_choice(
        name or ("auto" if has_goal else "clr"), "--estimator", [*ESTIMATORS, "auto"]
    )
    if has_goal and chosen not in (*STEADY, "auto"):
        raise InputError(
            f"A tolerance cannot be met with --estimator {chosen}; use --estimator auto."
        )
    if chosen == "auto" and not has_goal:
        raise InputError(
            "--estimator auto needs a tolerance to choose by; use --estimator windowed."
        )
    return chosen if chosen != "auto" else weight and "windowed"


def _controls(choice: str | None, estimator: str | None, has_goal: bool, precision: str) -> bool:
    if choice is None:
        return has_goal and precision == "double"
    if parse_choice(choice, "--controls", ["auto", "none"]) == "none":
        return False
    if estimator not in (*STEADY, None):
        raise InputError(f"--controls auto has no use with {estimator}; use --estimator windowed.")
    if precision != "double":
        raise InputError(
            "Control variates need more digits than single precision has; use --precision double."
        )
    return True


def _damping(damping: Number | None) -> float | None:
    rate = None if damping is None else parse_number(damping, "--damping")
    if rate is not None and rate < 0:
        raise InputError(f"--damping must not be negative, but is {rate:g}.")
    return rate


def _fixed(model: Model, request: Request, runner: Runner, given: dict[str, Any]) -> Result:
    if missing := [_flag(name) for name in ("step", "horizon", "samples") if given[name] is None]:
        raise InputError(f"Give {' and '.join(missing)}, or else --tolerance alone.")
    h = parse_positive(given["step"], "--step")
    steps = horizon_steps(parse_positive(given["horizon"], "--horizon"), h)
    timeline = Timeline(h, _burn_in_steps(given["burn_in"], h), steps)
    sizes = Sizes(
        timeline,
        parse_count(given["samples"], "--samples", 2, _MAX_SAMPLES),
        given["burn_in"] is not None,
        _window_steps(given["window"], timeline),
        None if given["epsilon"] is None else parse_positive(given["epsilon"], "--epsilon"),
    )
    scheme = _scheme(request.scheme)
    weight = None if request.estimator in WEIGHTLESS else _weight(scheme, request.weight)
    run = estimate_steady if request.estimator in STEADY else estimate_whole_path
    result = run(model, replace(request, scheme=scheme, weight=weight), runner, sizes)
    if runner.time_limit == math.inf:
        return result
    done = result.settings["samples"]
    finding = f"The time ran out after {done} of {sizes.samples} trajectories"
    shortfall = sizes.samples / done
    return result.checked(Check("time", shortfall, 1, finding, more_time(runner, 2 * shortfall)))


def estimate(
    model: Model | str | PathLike[str],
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
) -> Result:
    """Sample every observable's response to every forcing.

    Give `tolerance` or `relative_tolerance`, or all of `step`, `horizon` and `samples`. The other
    arguments mirror the options of `linresp estimate`. `curve` records more points for
    `Result.plot`, and `progress` writes the stage and the predicted cost to standard error.

    Raises InputError for bad input and RunError for a run that fails. Doubts about a result are
    issued as AccuracyWarning, and kept in `Result.warnings` and `Result.checks`.
    """
    runner = Runner(progress=progress)
    if threads is not None:
        runner.threads = parse_count(threads, "--threads", 1, _MAX_THREADS)
    if max_seconds is not None:
        runner.time_limit = parse_positive(max_seconds, "--max-seconds")
    goal = Goal(
        _tolerance(tolerance, "--tolerance", 1e100),
        _tolerance(relative_tolerance, "--relative-tolerance", 1),
    )
    has_goal = goal != Goal()
    estimator = _estimator(estimator, has_goal, weight)
    given = {"step": step, "horizon": horizon, "samples": samples, "burn_in": burn_in}
    given |= {"window": window, "epsilon": epsilon}
    if has_goal:
        flag = "--tolerance" if goal.absolute else "--relative-tolerance"
        _refuse_given(f"cannot be given with {flag}, which chooses it", **given)
    if estimator not in WINDOWED:
        _refuse_given("needs --estimator windowed, green-kubo or path-kernel", window=window)
    if estimator != "finite-difference":
        _refuse_given("needs --estimator finite-difference", epsilon=epsilon)
    if estimator != "path-kernel":
        _refuse_given("needs --estimator path-kernel", damping=damping)
    if estimator in WEIGHTLESS:
        _refuse_given(f"has no use with --estimator {estimator}", weight=weight)
    precision = parse_choice(precision, "--precision", list(PRECISIONS))
    request = Request(
        None if scheme is None else _scheme(scheme),
        None if weight is None else parse_choice(weight, "--weight", list(WEIGHTS)),
        estimator,
        parse_count(seed, "--seed", 0),
        precision,
        curve,
        _controls(controls, estimator, has_goal, precision),
        _damping(damping),
    )
    with reporting("building the kernel") if progress else contextlib.nullcontext():
        if has_goal:
            result = estimate_to_tolerance(_model_for(model, request), request, runner, goal)
        else:
            result = _fixed(_model_for(model, request), request, runner, given)
    return _warned(result)


def _warned(result: Result) -> Result:
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def _solved(model: Model, result: Result, value: Array, unsaid: Array) -> Result:
    check = unsaid_total(model, value, np.broadcast_to(unsaid, value.shape))
    return result.checked(check) if check else result


def reference(
    model: Model | str | PathLike[str],
    *,
    step: Number | None = None,
    horizon: Number | None = None,
    scheme: str | Scheme | None = None,
    weight: str | None = None,
    burn_in: Number | None = None,
) -> Result:
    """Responses without sampling noise, for models of few variables.

    Without `step` they are the SDE's own, and `variance` is CLR's in the limit of long horizons.
    With it they are the CLR estimator's exact expectation, by default at an infinite horizon.
    """
    from linresp.reference import solve_discrete, solve_stationary

    model = _model(model)
    if step is None:
        _refuse_given(
            "needs --step", horizon=horizon, scheme=scheme, weight=weight, burn_in=burn_in
        )
        steady = solve_stationary(model)
        columns = {"variance": steady.clr_variance, "error": steady.response_error}
        responses = label(model, value=steady.response, mean=steady.mean[:, None], **columns)
        result = Result(responses, {"solver": "fokker-planck"})
        return _warned(_solved(model, result, steady.response, steady.unsaid))

    h, chosen = parse_positive(step, "--step"), _scheme(scheme)
    weight = _weight(chosen, weight)
    infinite = horizon is None or horizon in (math.inf, "inf")
    if infinite:
        _refuse_given("needs a finite --horizon", burn_in=burn_in)
    steps = None if infinite else horizon_steps(parse_positive(horizon, "--horizon"), h)
    skipped = _burn_in_steps(burn_in, h)
    exact = solve_discrete(build_step(model, chosen, [weight]), h, [steps], skipped)
    responses = label(
        model, value=exact.response[weight][0], mean=exact.mean[0][:, None], error=exact.error
    )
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
    result = Result(responses, settings)
    return _warned(_solved(model, result, exact.response[weight][0], exact.unsaid[0]))
