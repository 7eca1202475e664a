"""A tolerance against independent answers, on models that nobody has looked at.

To run some of them, see `random_study.py`.
"""

import pytest
from runs.random_study import MODELS, counts, study


@pytest.mark.slow
def test_random_models_are_right_or_warned():
    found = counts(study(range(MODELS)))
    assert found["wrong"] == 0
    assert found["refused"] == 0
    assert found["alarm"] <= 0.02 * found["right"]
    assert found["unwarned"] >= 0.8 * MODELS
    assert found["clean"] >= 0.9 * found["unwarned"]
