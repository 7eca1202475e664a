"""A tolerance against the noise-free solver, on models that nobody has looked at."""

import itertools
from collections import Counter

import pytest
from runs.random_models import random_model

import linresp

MODELS, SECONDS = 200, 20


def solved_models():
    """(seed, model, exact responses), leaving out the few that the solver refuses."""
    for seed in itertools.count():
        model = random_model(seed)
        try:
            yield seed, model, [r.value for r in linresp.reference(model).responses]
        except linresp.RunError:
            continue


def outcome(seed, model, exact):
    """The worst miss in tolerances, and the names of the checks that failed."""
    tolerance = 0.01 * max(0.1, *map(abs, exact))
    try:
        result = linresp.estimate(model, tolerance=tolerance, seed=seed, max_seconds=SECONDS)
    except linresp.RunError as error:
        return None, {"time" if "--max-seconds" in str(error) else "refused"}
    pairs = zip(result.responses, exact, strict=True)
    miss = max(abs(response.value - value) for response, value in pairs) / tolerance
    failed = {check.name for check in result.checks if not check.passed}
    if failed or miss > 1:
        print(f"model {seed} is off by {miss:.2f} tolerances", *failed)
    return miss, failed


@pytest.mark.slow
def test_random_models_are_right_or_warned():
    outcomes = [outcome(*case) for case in itertools.islice(solved_models(), MODELS)]
    unwarned = [miss for miss, failed in outcomes if not failed]
    right = [failed for miss, failed in outcomes if miss is not None and miss <= 1]
    alarms = sum(bool(failed - {"tolerance"}) for failed in right)
    print(
        f"{len(unwarned)} unwarned, of which {sum(miss <= 1 for miss in unwarned)} within one "
        f"tolerance and the worst at {max(unwarned):.2f}; {alarms} of {len(right)} right ones "
        f"warned; failures: {Counter(name for _, failed in outcomes for name in failed)}"
    )
    assert len(unwarned) >= 0.8 * MODELS
    assert max(unwarned) <= 3
    assert sum(miss <= 1 for miss in unwarned) >= 0.9 * len(unwarned)
    assert alarms < 0.05 * len(right)
