"""The estimators that take a random array model agree with each other, and with NumPy.

NumPy's finite difference is among them because a fault in the model's analysis can mislead all the
others alike. All take the same scheme and step, so the step's bias cancels but for terms of order
h² that depend on how the forcing enters. Green–Kubo's bias is its own, and of order h.
"""

import itertools

import numpy as np
import pytest
from plain_model import PlainModel
from twins.array_models import KNOWN, twin_of
from twins.plain_steps import STEPS

import linresp

ALL = 60
STEP, BURN_IN, WINDOW, PUSH = 0.1, 16, 8, 0.1
#: Two values may differ by 4.5 standard errors, and by 3% + 0.002 for the step, push and window.
ERRORS, SHARE, FLOOR = 4.5, 0.03, 0.002
#: What Green–Kubo gets in the place of the 3%: h times the fastest rate.
GREEN_KUBO_SHARE = 3 * STEP
SETTINGS = {
    "finite-difference": {"horizon": 50, "samples": 512, "epsilon": PUSH},
    "path-kernel": {"horizon": 50, "samples": 512, "window": WINDOW},
    "windowed": {"horizon": 100, "samples": 2048, "window": WINDOW},
    "clr": {"horizon": 20, "samples": 8192},
    "green-kubo": {"horizon": 100, "samples": 1024, "window": WINDOW},
}


def scheme_for(twin, seed):
    """One that has a weight of its own order for this model."""
    if "baoab" in twin.schemes:
        return "baoab"
    return "heun" if seed % 2 and twin.rough not in ("noise", "forcing") else "euler"


def numpy_difference(twin, scheme, seed, samples=256, horizon=24):
    """(values, standard errors), from the models at ±ε on the same noise."""
    skipped, counted, means = round(BURN_IN / STEP), round(horizon / STEP), []
    for push in (PUSH, -PUSH):
        plain, random = PlainModel(twin.keys, push), np.random.default_rng(seed)
        state, seen = np.tile(plain.start()[:, None], samples), []
        for n in range(skipped + counted):
            normals = random.standard_normal(state.shape)
            state = STEPS[scheme](plain, twin.friction, state, STEP, normals)
            if n >= skipped and n % 2:
                seen.append(plain.observables(state))
        means.append(np.mean(seen, axis=0))
    slopes = (means[0] - means[1]) / (2 * PUSH)
    return slopes.mean(axis=1), slopes.std(axis=1, ddof=1) / np.sqrt(samples)


def estimates(twin, estimators, seed):
    """Estimator → (values, standard errors). Only the finite difference must take every model."""
    model, scheme = linresp.Model(**twin.keys), scheme_for(twin, seed)
    assert model.has_arrays
    found = {"numpy": numpy_difference(twin, scheme, seed)}
    common = {"scheme": scheme, "step": STEP, "burn_in": BURN_IN, "seed": seed, "threads": 1}
    for name in estimators:
        try:
            result = linresp.estimate(model, estimator=name, **common, **SETTINGS[name])
        except linresp.InputError:
            if name == "finite-difference":
                raise
            continue
        found[name] = np.array([(r.value, r.stderr) for r in result.responses]).T
    return found


def disagreements(found):
    for (a, (x, x_error)), (b, (y, y_error)) in itertools.combinations(found.items(), 2):
        share = GREEN_KUBO_SHARE if "green-kubo" in (a, b) else SHARE
        allowed = ERRORS * np.hypot(x_error, y_error) + share * np.maximum(abs(x), abs(y)) + FLOOR
        for k in np.flatnonzero(~(abs(x - y) <= allowed)):
            yield f"observable {k}: {a} {x[k]:.4f}, {b} {y[k]:.4f}, allowed {allowed[k]:.4f}"


def check(case, estimators):
    found = estimates(twin_of(case), estimators, 0 if case in KNOWN else case)
    values, errors = found["numpy"]
    assert np.any(abs(values) > 20 * errors), "no response is measured to 5%"
    assert not (faults := list(disagreements(found))), "\n".join(faults)


@pytest.mark.parametrize(
    "case", [*KNOWN, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3))]
)
def test_the_fast_estimators_agree(case):
    check(case, ["finite-difference", "path-kernel", "windowed"])


@pytest.mark.slow
@pytest.mark.parametrize("case", range(ALL))
def test_all_estimators_agree(case):
    check(case, SETTINGS)
