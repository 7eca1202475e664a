"""`estimate` and `reference`: read the arguments, then hand over to an estimator or a solver."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from linresp.engine import PRECISIONS, Runner
from linresp.engine.progress import reporting
from linresp.errors import AccuracyWarning, InputError
from linresp.estimators.report import label
from linresp.estimators.request import (
    ESTIMATORS,
    WEIGHTLESS,
    WINDOWED,
    Request,
    duration,
    horizon_steps,
)
from linresp.estimators.sampler import Timeline
from linresp.inputs import parse_choice, parse_count, parse_number, parse_positive
from linresp.methods import SCHEMES, WEIGHTS, Scheme, build_step, count_steps
from linresp.model import Model, load_model
from linresp.result import Result
from linresp.tuning.fixed import estimate_difference, estimate_whole_path, estimate_windowed
from linresp.tuning.tolerance import estimate_to_tolerance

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


def _scheme(scheme: str | Scheme | None) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    return SCHEMES[parse_choice("taylor2" if scheme is None else scheme, "--scheme", list(SCHEMES))]


def _weight(scheme: Scheme, weight: str | None) -> str:
    return scheme.weights[0] if weight is None else parse_choice(weight, "--weight", list(WEIGHTS))


def _best_scheme(model: Model) -> Scheme:
    """The most accurate scheme that can take the model with its own weight."""
    for name in ("baoab", "taylor2"):
        with contextlib.suppress(InputError):
            return build_step(model, name).scheme
    return SCHEMES["euler"]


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


def estimate(
    model: Model | str | PathLike[str],
    *,
    step: Number | None = None,
    horizon: Number | None = None,
    samples: Number | None = None,
    tolerance: Number | None = None,
    scheme: str | Scheme | None = None,
    weight: str | None = None,
    estimator: str | None = None,
    burn_in: Number | None = None,
    window: Number | None = None,
    epsilon: Number | None = None,
    seed: int | str = 0,
    threads: int | str | None = None,
    precision: str = "double",
    max_seconds: Number | None = None,
    curve: bool = False,
    progress: bool = False,
) -> Result:
    """Sample every observable's response to every forcing.

    Give either `tolerance`, or all of `step`, `horizon` and `samples`. The other arguments mirror
    the options of `linresp estimate`. `curve` records more points for `Result.plot`, and `progress`
    writes the predicted cost, and on a terminal a bar, to standard error.

    Raises InputError for bad input and RunError for a run that fails. Doubts about a result are
    issued as AccuracyWarning, and kept in `Result.warnings`.
    """
    runner = Runner(progress=progress)
    if threads is not None:
        runner.threads = parse_count(threads, "--threads", 1, _MAX_THREADS)
    if max_seconds is not None:
        runner.deadline = time.monotonic() + parse_positive(max_seconds, "--max-seconds")
    model = _model(model)
    if estimator is None:
        estimator = "clr" if tolerance is None else "windowed"
    estimator = parse_choice(estimator, "--estimator", ESTIMATORS)
    if estimator not in WINDOWED:
        _refuse_given("needs --estimator windowed or green-kubo", window=window)
    if estimator != "finite-difference":
        _refuse_given("needs --estimator finite-difference", epsilon=epsilon)
    if estimator in WEIGHTLESS:
        _refuse_given(f"has no use with --estimator {estimator}", weight=weight)
    automatic = tolerance is not None and scheme is None and weight is None
    chosen = _best_scheme(model) if automatic else _scheme(scheme)
    request = Request(
        chosen,
        None if estimator in WEIGHTLESS else _weight(chosen, weight),
        estimator,
        parse_count(seed, "--seed", 0),
        parse_choice(precision, "--precision", list(PRECISIONS)),
        curve,
    )

    sizes = {"step": step, "horizon": horizon, "samples": samples}
    if tolerance is not None:
        reason = "cannot be given with --tolerance, which chooses it"
        _refuse_given(reason, **sizes, burn_in=burn_in, window=window)
        if estimator not in WINDOWED:
            raise InputError(
                f"--tolerance needs --estimator windowed or green-kubo, not {estimator}."
            )
        accuracy = parse_positive(tolerance, "--tolerance")
        if not 1e-100 < accuracy < 1e100:
            raise InputError(f"--tolerance must lie between 1e-100 and 1e100, not {accuracy:g}.")
        with reporting("tuning") if progress else contextlib.nullcontext():
            result = estimate_to_tolerance(model, request, runner, accuracy)
    elif missing := [_flag(name) for name, value in sizes.items() if value is None]:
        raise InputError(f"Give {' and '.join(missing)}, or else --tolerance alone.")
    else:
        h = parse_positive(step, "--step")
        steps = horizon_steps(parse_positive(horizon, "--horizon"), h)
        timeline = Timeline(h, _burn_in_steps(burn_in, h), steps)
        count = parse_count(samples, "--samples", 2, _MAX_SAMPLES)
        common = (model, request, runner, timeline, count)
        if estimator in WINDOWED:
            result = estimate_windowed(*common, _window_steps(window, timeline), burn_in is None)
        elif estimator == "finite-difference":
            size = None if epsilon is None else parse_positive(epsilon, "--epsilon")
            result = estimate_difference(*common, size, burn_in is None)
        else:
            result = estimate_whole_path(*common)
        if (done := result.settings["samples"]) < count:
            cut = f"The time ran out after {done} of {count} trajectories; raise --max-seconds."
            result = replace(result, warnings=(*result.warnings, cut))
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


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
        return Result(responses, {"solver": "fokker-planck"})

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
    return Result(responses, settings)
