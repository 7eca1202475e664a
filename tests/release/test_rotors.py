"""The bundled chain is written with arrays, and the release had it written out."""

import pytest
from support import model

import linresp


def test_a_seed_gives_the_released_value_within_its_sampling_error():
    sde = model("rotors-64").with_parameters(J=0.25)
    result = linresp.estimate(sde, estimator="windowed", step=0.02, horizon=100, samples=128)
    found = result.response()
    assert found.value == pytest.approx(0.48703956739123117, abs=4 * 2**0.5 * found.stderr)
