"""The library reads each drawn model as the independent reader does."""

import pytest
from grammar.faults import faults
from grammar.models import draw


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(k, marks=pytest.mark.slow) for k in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(60, 2000))
def test_the_coefficients_agree_with_the_reader(seed):
    drawn = draw(seed)
    assert not (found := faults(drawn)), "\n".join([*found, drawn.text])
