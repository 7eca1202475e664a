"""Estimates at a step, a horizon and a number of samples that the user has chosen."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from linresp.checks import Evidence, run_checks
from linresp.engine import Runner, stream_key
from linresp.errors import InputError
from linresp.estimators import Estimator, SteadyEstimator
from linresp.estimators.interface import more_time
from linresp.estimators.report import curve_of, require_sampled, sampled
from linresp.estimators.whole_path import WholePathEstimator
from linresp.methods.step import duration
from linresp.model import Model
from linresp.model.graph import surroundings
from linresp.pilots.fixed import find_relaxation, plan_fixed_run
from linresp.pilots.request import Request, Sizes
from linresp.pilots.truncation import recorded_windows
from linresp.progress import enter_stage
from linresp.result import Check, Curve, Result
from linresp.transforms.conservation import reduced

#: The horizons on a curve, each half of the last. The checks need two.
_CURVE_HORIZONS = 10


def _checked(
    request: Request, run: Evidence, chosen: dict[str, Any], curve: Curve | None
) -> Result:
    """The result of a finished run, with its checks."""
    means = run.estimator.means(run.tally)
    require_sampled(run.model, means, run.estimates)
    rows = sampled(run.model, run.estimates, mean=means)
    return request.result(run, rows, run_checks(run), chosen, curve)


def _whole_path(
    estimator: WholePathEstimator, request: Request, runner: Runner, sizes: Sizes
) -> Result:
    """Run one of the paper's estimators, which need no pilot."""
    model, timeline, seed = estimator.model, sizes.timeline, request.seed
    halvings = range(_CURVE_HORIZONS if request.curve else 2)
    horizons = sorted({max(1, timeline.steps >> k) for k in halvings})
    enter_stage("sampling")
    tally = estimator.sample(runner, timeline, stream_key(seed, ""), range(sizes.samples), horizons)
    responses = estimator.with_formulas(model, tally.estimates)[0]
    enter_stage("checking the result")
    memory = None
    if surroundings(model) and runner.has_time_to_retry:
        memory = find_relaxation(estimator, runner, sizes, seed).memory
    final, halfway = responses[-1], responses[max(len(horizons) - 2, 0)]
    run = Evidence(
        model, estimator, runner, seed, timeline, tally, final, memory=memory, halfway=halfway
    )
    curve = curve_of("horizon", model, timeline, horizons, responses.__getitem__)
    return _checked(request, run, {}, curve)


def _steady(estimator: SteadyEstimator, request: Request, runner: Runner, sizes: Sizes) -> Result:
    """Run a steady estimator, after pilots that supply θ's centre and whatever is unset."""
    model = estimator.model
    with runner.bounded():
        plan = plan_fixed_run(estimator, request, runner, sizes)
    estimator, timeline = plan.estimator, plan.timeline
    enter_stage("sampling")
    windows = recorded_windows(estimator, plan.window, timeline, request.curve)
    tally = estimator.sample(runner, timeline, stream_key(request.seed, ""), sizes.samples, windows)
    at_window = tally.estimates.windows.feature
    enter_stage("checking the result")
    run = Evidence(
        model,
        estimator,
        runner,
        request.seed,
        timeline,
        tally,
        at_window(windows.index(plan.window)),
        request.options,
        memory=plan.memory,
        windows=windows,
        window=plan.window,
        truncates=not estimator.is_pathwise and estimator.model is model,
    )
    if not estimator.takes_window:
        return _checked(request, run, plan.settings, None)
    chosen = plan.settings | {"window": duration(plan.window * timeline.block, timeline.step)}
    return _checked(request, run, chosen, curve_of("window", model, timeline, windows, at_window))


def _built(model: Model, request: Request) -> Estimator:
    """The estimator that was named. The default gives way to one that can take a table whole."""
    kind, scheme = request.estimator, request.scheme
    assert kind and scheme
    if request.is_default and model.directions:
        for other in replace(request, estimator=None).candidates(model):
            with contextlib.suppress(InputError):
                return _built(model, replace(request, estimator=other, is_default=False))
    # Where no varied parameter sets a total, a seed keeps its value.
    model = reduced(model if kind.takes_tables else model.entry_by_entry(), only_if_varied=True)
    return kind(request.model_for(model), scheme, request.weight, request.precision)


@np.errstate(all="ignore")
def estimate_at_fixed_settings(model: Model, request: Request, runner: Runner) -> Result:
    """Estimate with an error bar for sampling only. Checks warn of what else may be off."""
    kind, sizes = request.estimator, request.sizes
    assert kind and sizes
    kind.require_step(sizes.timeline.step, request.options)
    with runner.bounded():
        estimator = _built(model, request)
    if isinstance(estimator, SteadyEstimator):
        result = _steady(estimator, request, runner, sizes)
    else:
        result = _whole_path(cast(WholePathEstimator, estimator), request, runner, sizes)
    if runner.time_limit == math.inf:
        return result
    done = result.settings["samples"]
    finding = f"The time ran out after {done} of {sizes.samples} trajectories"
    shortfall = sizes.samples / done
    return result.checked(Check("time", shortfall, 1, finding, more_time(runner, 2 * shortfall)))
