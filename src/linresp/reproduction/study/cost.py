"""Estimates at a given cost, each tuned by pilots of its own that never see the true answer."""

from __future__ import annotations

import math
import time

from linresp.estimators import named_estimators, steady_estimators
from linresp.methods import find_scheme, response_order
from linresp.model import Model
from linresp.pilots.budget import balance_errors
from linresp.reproduction.study.fields import CONTROLLED
from linresp.reproduction.study.jobs import Job, Row, job_model, job_seed, split_method
from linresp.reproduction.study.sweep import estimate_row

#: The share of the budget that each pilot gets.
_PILOT_SHARE = 0.05
_MIN_SAMPLES = 64
_TINY = 1e-50
#: The values of ε that are weighed, as fractions of the pilots'.
_FRACTIONS = [2 ** (-k / 4) for k in range(41)]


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
    estimator, started = job["estimator"].removesuffix(CONTROLLED), time.process_time()
    scheme, weight = split_method(job["method"])
    takes_weight, steady = (
        named_estimators()[estimator].takes_weight,
        steady_estimators().get(estimator),
    )
    order = response_order(scheme, weight) if takes_weight else find_scheme(scheme).order
    is_difference = steady is not None and steady.has_push
    paths = 2 * len(model.forcings) if is_difference else 1
    runs: list[Row] = []

    def run(step: float, horizon: float, epsilon: float | None, cost: float) -> Row:
        samples = max(_MIN_SAMPLES, int(cost * step / (horizon * paths)))
        seed = job_seed(job, job["estimator"], budget, repeat, len(runs))
        sizes = {"step": step, "horizon": horizon, "epsilon": epsilon, "samples": samples}
        runs.append(estimate_row(job, model, threads, seed, **sizes))
        return runs[-1]

    coarsest, share = job["pilot_step"], _PILOT_SHARE * budget
    horizon = job["horizon" if steady else "pilot_horizon"]
    epsilon = job["pilot_epsilon"] if is_difference else None
    coarse, fine = (run(step, horizon, epsilon, share) for step in (coarsest, coarsest / 2))
    step_bias = _gap(coarse, fine) / (coarsest**order * (1 - 2**-order))
    deviation = _deviation(fine)
    cost = budget - share * (3 if is_difference or not steady else 2)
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
    final = run(float(f"{step:.3g}"), horizon, epsilon, cost)
    spent = {
        "path_steps": sum(r["path_steps"] for r in runs),
        "seconds": time.process_time() - started,
    }
    return {**final, "budget": budget, "repeat": repeat, **spent}


def run_costs(job: Job, threads: int) -> dict[str, list[Row]]:
    """Independent repeats of the tuning and the estimate, at each budget."""
    model = job_model(job)
    rows = [
        _tuned_run(job, model, threads, budget, repeat)
        for budget in sorted(job["budgets"])
        for repeat in range(job["repeats"])
    ]
    return {"rows": rows}
