"""The bundled chain is written with arrays, and the release had it written out."""

import pytest
from support import model

import linresp


def test_a_seed_gives_the_released_window_and_value():
    sde = model("rotors-64").with_parameters(J=0.25)
    result = linresp.estimate(sde, estimator="windowed", step=0.02, horizon=100, samples=128)
    assert result.settings["window"] == pytest.approx(2.94)
    assert result.response().value == pytest.approx(0.48703956739123117, abs=1e-10)
