"""The library takes each drawn model, and does with it what the independent reader does."""

import pytest
from grammar.faults import ALL, faults
from grammar.models import draw

#: Check → how many models it gets in a quick run, and in all.
COUNTS = {
    "misreadings": (60, 2000),
    "weights": (60, 300),
    "euler_step": (16, 300),
    "schemes": (5, 300),
    "estimators": (2, 300),
    "linear_responses": (5, 300),
    "rewritings": (5, 300),
}
CASES = [
    pytest.param(check, seed, id=f"{name}-{seed}", marks=[pytest.mark.slow] * (seed >= quick))
    for check in ALL
    for name, (quick, count) in [(check.__name__, COUNTS[check.__name__])]
    for seed in range(count)
]


@pytest.mark.parametrize(("check", "seed"), CASES)
def test_a_drawn_model_shows_no_fault(check, seed):
    drawn = draw(seed)
    assert not (found := faults(drawn, [check])), "\n".join([*found, drawn.text])
