"""What an accuracy costs: estimates at a given cost, and the cost at each size of a model."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from linresp.engine import Runner, stream_key
from linresp.estimators import Estimator, SteadyEstimator, named_estimators, steady_estimators
from linresp.estimators.costs import balance_errors, operations
from linresp.estimators.finite_difference import FiniteDifference
from linresp.estimators.moments import Estimates
from linresp.estimators.report import sampled
from linresp.estimators.sampler import Tally, Timeline
from linresp.estimators.whole_path import CentredRatio
from linresp.estimators.windowed import Windowed, split_window
from linresp.methods import count_steps, find_scheme, response_order
from linresp.methods.step import duration
from linresp.model import Model
from linresp.reproduction.study import Job, Row, picked
from linresp.reproduction.study.fields import CONTROLLED
from linresp.reproduction.study.jobs import job_model, job_pair, job_seed
from linresp.reproduction.study.sweep import estimate_row
from linresp.result.response import NORMAL_95

#: The share of the budget that each pilot gets.
_PILOT_SHARE = 0.05
_MIN_SAMPLES = 64
_TINY = 1e-50
#: The values of ε that are weighed, as fractions of the pilots'.
_FRACTIONS = [2 ** (-k / 4) for k in range(41)]
#: The trajectories that give θ's centre. They also compile the kernel, which is thus not timed.
_WARM_UP = 16

Sampled = tuple[Tally[Any], Estimates]
Sample = Callable[[Any, range], Sampled]


def _deviation(pilot: Row) -> float:
    return max(math.sqrt(pilot["variance"]), _TINY)


def _gap(first: Row, second: Row) -> float:
    """How far apart two pilots are. A gap that is lost in noise counts as that noise."""
    gap = math.hypot(first["value"] - second["value"], first["stderr"], second["stderr"])
    return max(gap, _TINY)


def _best_step(step_bias: float, order: int, noise: float, largest: float) -> float:
    """The h that minimises step_bias·h^order + noise/√h."""
    return min((noise / (2 * order * step_bias)) ** (1 / (order + 0.5)), largest)


def _tuned_run(job: Job, model: Model, threads: int, budget: int, repeat: int) -> Row:
    """Spend the budget on pilots that measure the biases, then on the run that balances them."""
    name, started = job["estimator"].removesuffix(CONTROLLED), time.process_time()
    estimator, steady = named_estimators()[name], name in steady_estimators()
    scheme, weight = job["method"].split("/")
    order = response_order(scheme, weight) if estimator.takes_weight else find_scheme(scheme).order
    paths = 2 * len(model.columns) if estimator.has_push else 1
    runs: list[Row] = []

    def run(step: float, horizon: float, epsilon: float | None, cost: float) -> Row:
        samples = max(_MIN_SAMPLES, int(cost * step / (horizon * paths)))
        seed = job_seed(job, job["estimator"], budget, repeat, len(runs))
        sizes = {"step": step, "horizon": horizon, "epsilon": epsilon, "samples": samples}
        runs.append(estimate_row(job, model, threads=threads, seed=seed, **sizes))
        return runs[-1]

    coarsest, share = job["pilot_step"], _PILOT_SHARE * budget
    horizon = job["horizon" if steady else "pilot_horizon"]
    epsilon = job["pilot_epsilon"] if estimator.has_push else None
    coarse, fine = (run(step, horizon, epsilon, share) for step in (coarsest, coarsest / 2))
    step_bias = _gap(coarse, fine) / (coarsest**order * (1 - 2**-order))
    deviation = _deviation(fine)
    cost = budget - share * (3 if estimator.has_push or not steady else 2)
    # The standard error is deviation × scale/√h.
    scale = math.sqrt(horizon * paths / cost)
    if not steady:
        horizon_bias = _gap(coarse, run(coarsest, horizon / 2, None, share)) * horizon
        best = balance_errors(
            cost, order=order, step_bias=step_bias, horizon_bias=horizon_bias, deviation=deviation
        )
        step, horizon = min(best.step, coarsest), max(best.step * best.steps, horizon / 2)
    elif epsilon is not None:
        gentle = run(coarsest, horizon, epsilon / 2, share)
        push_bias = _gap(coarse, gentle) / 0.75
        growth = min(max(math.log2(_deviation(gentle) / _deviation(coarse)), 0), 1)
        candidates = []
        for fraction in _FRACTIONS:
            noise = deviation * fraction**-growth * scale
            step = _best_step(step_bias, order, noise, coarsest)
            error = step_bias * step**order + push_bias * fraction**2 + noise / math.sqrt(step)
            candidates.append((error, step, float(f"{epsilon * fraction:.3g}")))
        _, step, epsilon = min(candidates)
    else:
        step = _best_step(step_bias, order, deviation * scale, coarsest)
    return run(float(f"{step:.3g}"), horizon, epsilon, cost) | {
        "budget": budget,
        "repeat": repeat,
        "path_steps": sum(r["path_steps"] for r in runs),
        "seconds": time.process_time() - started,
    }


def run_costs(job: Job, threads: int) -> dict[str, list[Row]]:
    """Independent repeats of the tuning and the estimate, at each budget."""
    model = job_model(job)
    cases = itertools.product(sorted(job["budgets"]), range(job["repeats"]))
    return {"rows": [_tuned_run(job, model, threads, *case) for case in cases]}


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
        **picked(job, "step", "samples", "tolerance"),
        "horizon": duration(timeline.steps, timeline.step),
        "burn_in": duration(timeline.burn_in, timeline.step),
        "needed_steps": needed,
        "needed_operations": needed * operations(estimator),
        "path_steps": timeline.total * count,
        "seconds": seconds,
    }


def _at_size(job: Job, model: Model, runner: Runner, seed: int) -> Iterator[Row]:
    name, weight = job["method"].split("/")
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
    """Time CLR, `windowed`, and a finite difference at each push, all on noise of their own.

    No pilot and no check is run: they would cost more than the measurement, and the biases are
    the config's own choice. Each row keeps its value, so that the estimators can be compared.
    """
    rows = []
    for size in job["values"]:
        for row in _at_size(job, job_model(job, size), Runner(threads), job_seed(job, size)):
            push = f" epsilon={row['epsilon']!r}" if "epsilon" in row else ""
            part = f"{job['parameter']}={size} {row['estimator']}{push}"
            rows.append(row | {"parameter_value": size, "part": part})
    return {"rows": rows, "timings": rows}
