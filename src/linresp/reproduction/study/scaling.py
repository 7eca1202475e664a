"""What an accuracy would cost at each size, from the variance of short runs at fixed settings.

No pilot and no check is run: they would cost more than the measurement, and the biases are
the config's own choice. Each row keeps its value, so that the estimators can be compared.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any

from linresp.engine import Runner, stream_key
from linresp.estimators import Estimator, SteadyEstimator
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

Sampled = tuple[Tally[Any], Estimates]
Sample = Callable[[Any, range], Sampled]
#: The trajectories that give θ's centre. They also compile the kernel, which is thus not timed.
_WARM_UP = 16


def _measured(
    job: Job, estimator: Estimator, timeline: Timeline, sample: Sample, charged: int
) -> Row:
    """A run's row. Each trajectory that the accuracy needs is `charged` so many steps."""
    model, count = estimator.model, job["samples"]
    warm, _ = sample(estimator, range(count, count + _WARM_UP))
    estimator, started = estimator.centred_on(estimator.means(warm)), time.process_time()
    _, estimates = sample(estimator, range(count))
    seconds, pair = time.process_time() - started, job_pair(job, model)
    response = next(r for r in sampled(model, estimates) if (r.observable, r.forcing) == pair)
    row = response.to_row()
    needed = charged * row["variance"] * (NORMAL_95 / job["tolerance"]) ** 2
    return row | {
        "estimator": estimator.name,
        **estimator.settings(),
        **{key: job[key] for key in ("step", "samples", "tolerance")},
        "horizon": duration(timeline.steps, timeline.step),
        "burn_in": duration(timeline.burn_in, timeline.step),
        "needed_steps": needed,
        "needed_operations": needed * operations(estimator),
        "path_steps": timeline.total * count,
        "seconds": seconds,
    }


def _at_size(job: Job, model: Model, runner: Runner, seed: int) -> Iterator[Row]:
    name, weight = split_method(job["method"])
    scheme, step, precision = find_scheme(name), job["step"], job["precision"]
    burn_in, steps, span = (count_steps(job[key], step) for key in ("burn_in", "horizon", "window"))
    block, blocks = split_window(span)
    timeline = Timeline.aligned(step, burn_in, steps, block)

    def whole(estimator: CentredRatio, trajectories: range) -> Sampled:
        tally = estimator.sample(runner, timeline, stream_key(seed, ""), trajectories, [steps])
        return tally, estimator.with_formulas(model, tally.estimates)[0, 0]

    def steady(estimator: SteadyEstimator, trajectories: range) -> Sampled:
        key = stream_key(seed, f"{estimator.name} {estimator.settings()}")
        tally = estimator.sample(runner, timeline, key, trajectories, [blocks])
        return tally, tally.estimates.windows.feature(0)

    # CLR starts afresh with each trajectory. The others can run on, and pay for one burn-in.
    clr = CentredRatio(model, scheme, weight, precision)
    yield _measured(job, clr, timeline, whole, timeline.total)
    windowed = Windowed(model, scheme, weight, precision)
    window = duration(block * blocks, step)
    yield _measured(job, windowed, timeline, steady, steps) | {"window": window}
    difference = FiniteDifference(model, scheme, None, precision)
    for push in job["epsilons"]:
        yield _measured(job, difference.pushed_by(push), timeline, steady, steps)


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
