"""Jobs that estimate at each value, size or budget, and the one that checks the ensembles."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from linresp.api import estimate
from linresp.engine import Runner, stream_key
from linresp.errors import RunError
from linresp.estimators import SteadyEstimator, named_estimators, steady_estimators
from linresp.estimators.costs import balance_errors, operations
from linresp.estimators.finite_difference import FiniteDifference
from linresp.estimators.report import sampled
from linresp.estimators.sampler import Tally, Timeline
from linresp.estimators.whole_path import CentredRatio
from linresp.estimators.windowed import Windowed, split_window
from linresp.inputs import parse_choice
from linresp.methods import count_steps, find_scheme, response_order
from linresp.methods.step import duration
from linresp.model import Model
from linresp.reproduction.study import Job, Row, picked
from linresp.reproduction.study.fields import CONTROLLED, OURS
from linresp.reproduction.study.jobs import job_model, job_pair, job_seed, result_rows, tolerances
from linresp.result.response import NORMAL_95

#: The most trajectories on which an ensemble's checks run.
_SCREENED_SAMPLES = 4096
#: The share of the budget that each pilot gets.
_PILOT_SHARE = 0.05
_MIN_SAMPLES = 64
_TINY = 1e-50
#: The values of ε that are weighed, as fractions of the pilots'.
_FRACTIONS = np.geomspace(1, 2**-10, 41)
#: The trajectories that give θ's centre. They also compile the kernel, which is thus not timed.
_WARM_UP = 16


def _estimate(job: Job, model: Model, threads: int, *labels: object) -> Row:
    """The row of the response under study, at the job's fixed settings. `labels` pick the noise."""
    scheme, weight = job["method"].split("/")
    estimator, controlled, _ = job["estimator"].partition(CONTROLLED)
    result = estimate(
        model,
        scheme=scheme,
        weight=weight if named_estimators()[estimator].takes_weight else None,
        estimator=estimator,
        controls="auto" if controlled else None,
        threads=threads,
        seed=job_seed(job, *labels),
        epsilon=job.get("epsilon"),
        **picked(job, "step", "horizon", "samples", "precision"),
    )
    failed = [
        check.to_dict() | {"finding": check.finding, "warning": check.warning}
        for check in result.checks
        if not check.passed
    ]
    rows = result_rows(result, estimator=job["estimator"], failed_checks=failed)
    return rows[result.responses.index(result.response(*job_pair(job, model)))]


def run_sweep(job: Job, threads: int) -> dict[str, list[Row]]:
    """Make an independent estimate at each value."""
    rows = [
        _estimate(job, job_model(job, value), threads, value) | {"parameter_value": value}
        for value in job["values"]
    ]
    return {"rows": rows}


def run_transport(
    job: Job, closed_forms: Mapping[str, Callable[[float], float]], threads: int
) -> dict[str, list[Row]]:
    """Make an independent estimate at each size. A closed form is that of the first response."""
    what, rows, exact, timings = f"config key '{job['name']}.answer'", [], [], []
    answer = job["answer"] and parse_choice(job["answer"], what, closed_forms)
    for size in job["values"]:
        started, model, seed = time.process_time(), job_model(job, size), job_seed(job, size)
        result = estimate(model, solver="none", threads=threads, seed=seed, **tolerances(job))
        own = result_rows(result, parameter_value=size, source=OURS)
        rows += own
        if answer:
            known = {"source": "exact", "value": closed_forms[answer](size), "stderr": 0}
            exact.append(picked(own[0], "parameter_value", "observable", "forcing") | known)
        part, seconds = f"{job['parameter']}={size}", time.process_time() - started
        timings.append({"part": part, "path_steps": result.path_steps, "seconds": seconds})
    return {"rows": rows + exact, "timings": timings}


def screen(jobs: Iterable[Job], threads: int) -> dict[str, list[Row]]:
    """Run the checks that shards do not, on a small sample of each ensemble's best settings.

    Coarser steps and shorter horizons are there to show a bias, so they get no warning.
    """
    rows = []
    for job in jobs:
        small = {**job, "samples": min(job["samples"], _SCREENED_SAMPLES)}
        try:
            row = _estimate(small, job_model(job), threads, "screen")
            row = picked(row, "warnings", "failed_checks")
        except RunError as error:
            row = {"warnings": str(error)}
        rows.append(picked(job, "name", "step", "horizon") | row)
    return {"rows": rows}


def _deviation(pilot: Row) -> float:
    return max(math.sqrt(pilot["variance"]), _TINY)


def _gap(first: Row, second: Row) -> float:
    """How far apart two pilots are. A gap that is lost in noise counts as that noise."""
    gap = math.hypot(first["value"] - second["value"], first["stderr"], second["stderr"])
    return max(gap, _TINY)


def _best_step(step_bias: float, order: int, noise: Any, largest: float) -> Any:
    """The h that minimises step_bias·h^order + noise/√h, for one noise or an array."""
    return np.minimum((noise / (2 * order * step_bias)) ** (1 / (order + 0.5)), largest)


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
        sizes = {"step": step, "horizon": horizon, "epsilon": epsilon, "samples": samples}
        labels = job["estimator"], budget, repeat, len(runs)
        runs.append(_estimate({**job, **sizes}, model, threads, *labels))
        return runs[-1]

    coarsest, share = job["pilot_step"], _PILOT_SHARE * budget
    horizon = job["horizon" if steady else "pilot_horizon"]
    epsilon = job["pilot_epsilon"] if estimator.has_push else None
    coarse, fine = (run(step, horizon, epsilon, share) for step in (coarsest, coarsest / 2))
    step_bias = _gap(coarse, fine) / (coarsest**order * (1 - 2**-order))
    deviation = _deviation(fine)
    cost = budget - share * (3 if estimator.has_push or not steady else 2)
    # The standard error is noise/√h.
    noise = deviation * math.sqrt(horizon * paths / cost)
    if not steady:
        horizon_bias = _gap(coarse, run(coarsest, horizon / 2, None, share)) * horizon
        best = balance_errors(
            cost, order=order, step_bias=step_bias, horizon_bias=horizon_bias, deviation=deviation
        )
        step, horizon = min(best.step, coarsest), max(best.step * best.steps, horizon / 2)
    elif epsilon is not None:
        gentle = run(coarsest, horizon, epsilon / 2, share)
        push_bias = _gap(coarse, gentle) / 0.75
        growth = np.clip(math.log2(_deviation(gentle) / _deviation(coarse)), 0, 1)
        noises = noise * _FRACTIONS**-growth
        steps = _best_step(step_bias, order, noises, coarsest)
        least = np.argmin(
            step_bias * steps**order + push_bias * _FRACTIONS**2 + noises / steps**0.5
        )
        step, epsilon = steps[least], float(f"{epsilon * _FRACTIONS[least]:.3g}")
    else:
        step = _best_step(step_bias, order, noise, coarsest)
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


def _measured(job: Job, estimator: CentredRatio | SteadyEstimator, threads: int, seed: int) -> Row:
    """One timed run's row, with the steps and operations that the job's tolerance would need."""
    model, step, count = estimator.model, job["step"], job["samples"]
    burn_in, steps, span = (count_steps(job[key], step) for key in ("burn_in", "horizon", "window"))
    block, blocks = split_window(span)
    timeline, runner = Timeline.aligned(step, burn_in, steps, block), Runner(threads)
    # CLR starts afresh with each trajectory. The others can run on, and pay for one burn-in.
    if isinstance(estimator, CentredRatio):
        stream, length, charged = "", steps, timeline.total
    else:
        stream, length, charged = f"{estimator.name} {estimator.settings()}", blocks, steps
    key = stream_key(seed, stream)
    warm = estimator.sample(runner, timeline, key, range(count, count + _WARM_UP), [length])
    estimator, started = estimator.centred_on(estimator.means(warm)), time.process_time()
    tally: Tally[Any] = estimator.sample(runner, timeline, key, range(count), [length])
    if isinstance(estimator, CentredRatio):
        estimates = estimator.with_formulas(model, tally.estimates)[0, 0]
    else:
        estimates = tally.estimates.windows.feature(0)
    seconds, pair = time.process_time() - started, job_pair(job, model)
    row = next(r for r in sampled(model, estimates) if (r.observable, r.forcing) == pair).to_row()
    needed = charged * row["variance"] * (NORMAL_95 / job["tolerance"]) ** 2
    return row | {
        "estimator": estimator.name,
        **estimator.settings(),
        **picked(job, "step", "samples", "tolerance"),
        "horizon": duration(timeline.steps, step),
        "burn_in": duration(timeline.burn_in, step),
        "window": duration(block * blocks, step) if estimator.takes_window else None,
        "needed_steps": needed,
        "needed_operations": needed * operations(estimator),
        "path_steps": timeline.total * count,
        "seconds": seconds,
    }


def run_scaling(job: Job, threads: int) -> dict[str, list[Row]]:
    """Time CLR, `windowed`, and a finite difference at each push, all on noise of their own.

    No pilot and no check is run: they would cost more than the measurement, and the biases are
    the config's own choice. Each row keeps its value, so that the estimators can be compared.
    """
    name, weight = job["method"].split("/")
    rows, scheme, precision = [], find_scheme(name), job["precision"]
    for size in job["values"]:
        model = job_model(job, size)
        weighted = [kind(model, scheme, weight, precision) for kind in (CentredRatio, Windowed)]
        difference = FiniteDifference(model, scheme, None, precision)
        for estimator in (*weighted, *map(difference.pushed_by, job["epsilons"])):
            row = _measured(job, estimator, threads, job_seed(job, size))
            push = f" epsilon={row['epsilon']!r}" if "epsilon" in row else ""
            part = f"{job['parameter']}={size} {row['estimator']}{push}"
            rows.append(row | {"parameter_value": size, "part": part})
    return {"rows": rows, "timings": rows}
