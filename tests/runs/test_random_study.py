"""A tolerance against independent answers, on models that nobody has looked at.

To run some of them, see `random_study.py`.
"""

import pytest
from runs.random_study import MODELS, counts, outcome, study


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["none", "auto"])
def test_random_models_are_right_or_warned(solver):
    found = counts(study(range(MODELS), solver=solver))
    assert found["wrong"] == 0
    assert found["refused"] == 0
    assert found["alarm"] <= 0.02 * found["right"]
    assert found["unwarned"] >= 0.8 * MODELS
    assert found["clean"] >= 0.9 * found["unwarned"]


@pytest.mark.parametrize(
    "seed",
    [162, pytest.param(444, marks=pytest.mark.slow)],
    ids=["rarely visited wells", "sites at rest"],
)
def test_an_ordinary_model_is_not_refused(seed):
    found = outcome(seed)
    assert "clean" in found.kinds, found
