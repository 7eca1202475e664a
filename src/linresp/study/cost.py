"""Estimates at a given cost, each tuned by pilots of its own that never see the true answer."""

from __future__ import annotations

import math

from linresp.analysis.budget import balance_errors
from linresp.estimators.centring import CENTRINGS
from linresp.estimators.request import WEIGHTLESS
from linresp.methods import find_scheme, response_order
from linresp.model import Model
from linresp.study.jobs import Job, Row, job_model, job_seed, split_method
from linresp.study.sweep import estimate_row

#: The share of the budget that each pilot gets.
_PILOT_SHARE = 0.05
_MIN_SAMPLES = 64
_TINY = 1e-150


def _gap(first: Row, second: Row) -> float:
    """How far apart two pilots are. A gap that is lost in noise counts as that noise."""
    gap = math.hypot(first["value"] - second["value"], first["stderr"], second["stderr"])
    return max(gap, _TINY)


def _tuned_run(job: Job, model: Model, threads: int, budget: int, repeat: int) -> Row:
    estimator, (scheme, weight) = job["estimator"], split_method(job["method"])
    order = find_scheme(scheme).order if estimator in WEIGHTLESS else response_order(scheme, weight)
    paths = 2 * len(model.forcings) if estimator == "finite-difference" else 1
    runs: list[Row] = []

    def run(step: float, horizon: float, cost: float) -> Row:
        samples = max(_MIN_SAMPLES, int(cost * step / (horizon * paths)))
        seed = job_seed(job, estimator, budget, repeat, len(runs))
        sizes = {"step": step, "horizon": horizon, "samples": samples}
        runs.append(estimate_row(job, model, threads, seed, **sizes))
        return runs[-1]

    coarsest, share = job["pilot_step"], _PILOT_SHARE * budget
    horizon = job["pilot_horizon" if estimator in CENTRINGS else "horizon"]
    coarse, fine = run(coarsest, horizon, share), run(coarsest / 2, horizon, share)
    step_bias = _gap(coarse, fine) / (coarsest**order * (1 - 2**-order))
    deviation = max(math.sqrt(fine["variance"]), _TINY)
    if estimator in CENTRINGS:
        horizon_bias = _gap(coarse, run(coarsest, horizon / 2, share)) * horizon
        cost = budget - 3 * share
        best = balance_errors(
            cost, order=order, step_bias=step_bias, horizon_bias=horizon_bias, deviation=deviation
        )
        step = min(best.step, coarsest)
        horizon = max(best.step * best.steps, horizon / 2)
    else:
        # The minimum of a·h^α + c/√s, where s = K·h/(T·paths). The burn-in removes the bias in T.
        cost = budget - 2 * share
        noise = deviation * math.sqrt(horizon * paths / cost)
        step = min((noise / (2 * order * step_bias)) ** (1 / (order + 0.5)), coarsest)
    final = run(float(f"{step:.3g}"), horizon, cost)
    spent = sum(row["path_steps"] for row in runs)
    return {**final, "budget": budget, "repeat": repeat, "path_steps": spent}


def run_costs(job: Job, threads: int) -> dict[str, list[Row]]:
    """Independent repeats of the tuning and the estimate, at each budget."""
    model = job_model(job)
    rows = [
        _tuned_run(job, model, threads, budget, repeat)
        for budget in sorted(job["budgets"])
        for repeat in range(job["repeats"])
    ]
    return {"rows": rows}
