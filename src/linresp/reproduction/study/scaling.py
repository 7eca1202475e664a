"""What an accuracy would cost at each size, from the variance of short runs at fixed settings.

No pilot and no check is run: they would cost more than the measurement, and the biases are
the config's own choice. Each row keeps its value, so that the estimators can be compared.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from linresp.engine import Runner, stream_key
from linresp.estimators import Estimator
from linresp.estimators.costs import operations
from linresp.estimators.finite_difference import FiniteDifference
from linresp.estimators.moments import Estimates
from linresp.estimators.products import split_window
from linresp.estimators.report import sampled
from linresp.estimators.sampler import Tally, Timeline
from linresp.estimators.whole_path import CentredRatio
from linresp.estimators.windowed import Windowed
from linresp.methods import count_steps, find_scheme
from linresp.methods.step import duration
from linresp.model import Model
from linresp.reproduction.study.jobs import Job, Row, job_model, job_pair, job_seed, split_method
from linresp.result import NORMAL_95

#: The trajectories that give θ's centre. They also compile the kernel, which is thus not timed.
_WARM_UP = 16


def _measured(
    job: Job,
    estimator: Estimator,
    timeline: Timeline,
    sample: Callable[[Any, range], Tally[Any]],
    read: Callable[[Any], Estimates],
) -> Row:
    warm = sample(estimator, range(job["samples"], job["samples"] + _WARM_UP))
    estimator, started = estimator.centred_on(estimator.means(warm)), time.process_time()
    estimates = read(sample(estimator, range(job["samples"])).estimates)
    seconds, pair = time.process_time() - started, job_pair(job, estimator.model)
    rows = sampled(estimator.model, estimates)
    response = next(r for r in rows if (r.observable, r.forcing) == pair).to_row()
    # A long run pays for its burn-in once, so only the steps that count are charged.
    needed = timeline.steps * response["variance"] * (NORMAL_95 / job["tolerance"]) ** 2
    return response | {
        "estimator": estimator.name,
        **estimator.settings(),
        **{key: job[key] for key in ("step", "samples", "tolerance")},
        "horizon": duration(timeline.steps, timeline.step),
        "burn_in": duration(timeline.burn_in, timeline.step),
        "needed_steps": needed,
        "needed_operations": needed * operations(estimator),
        "path_steps": timeline.total * job["samples"],
        "seconds": seconds,
    }


def _at_size(job: Job, model: Model, runner: Runner, seed: int) -> Iterator[Row]:
    name, weight = split_method(job["method"])
    scheme, step, precision = find_scheme(name), job["step"], job["precision"]
    burn_in, steps, span = (count_steps(job[key], step) for key in ("burn_in", "horizon", "window"))
    block, blocks = split_window(span)
    timeline = Timeline.aligned(step, burn_in, steps, block)

    def sample(label: str, lengths: list[int], estimator: Any, trajectories: range) -> Tally[Any]:
        return estimator.sample(runner, timeline, stream_key(seed, label), trajectories, lengths)

    def steady(readings: Any) -> Estimates:
        return readings.windows.feature(0)

    clr = CentredRatio(model, scheme, weight, precision)
    yield _measured(job, clr, timeline, partial(sample, "clr", [steps]), lambda m: clr.with_formulas(model, m)[0, 0])
    windowed = Windowed(model, scheme, weight, precision)
    row = _measured(job, windowed, timeline, partial(sample, "windowed", [blocks]), steady)
    yield row | {"window": duration(block * blocks, step)}
    difference = FiniteDifference(model, scheme, None, precision)
    for push in job["epsilons"]:
        run = partial(sample, f"push {push!r}", [0])
        yield _measured(job, difference.pushed_by(push), timeline, run, steady)


def run_scaling(job: Job, threads: int) -> dict[str, list[Row]]:
    """CLR, `windowed`, and a finite difference at each push, all on noise of their own."""
    rows = []
    for size in job["values"]:
        model = job_model(job, {job["parameter"]: size})
        for row in _at_size(job, model, Runner(threads), job_seed(job, size)):
            push = f" epsilon={row['epsilon']!r}" if "epsilon" in row else ""
            part = f"{job['parameter']}={size} {row['estimator']}{push}"
            rows.append(row | {"parameter_value": size, "part": part})
    return {"rows": rows, "timings": rows}
