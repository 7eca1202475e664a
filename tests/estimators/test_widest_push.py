"""A push stays where its bias grows as ε²."""

import numpy as np
import pytest
from support import model

import linresp
from linresp.estimators.scales import widest_pushes


@pytest.mark.parametrize(("name", "push"), [("fpu-chain", 2), ("cosine", np.inf)])
def test_only_a_forcing_of_the_noise_has_a_widest_push(name, push):
    sde = model(name)
    assert widest_pushes(sde, np.zeros((sde.dimension, 4))) == pytest.approx([push])


@pytest.mark.slow
def test_a_noisy_profile_does_not_tempt_the_search_past_a_cold_bath():
    # A wider push gave 0.208 ± 0.005 on this seed. A long run at ε = 0.5 gives 0.1993 ± 0.0008.
    result = linresp.estimate(model("fpu-chain", N=16), tolerance=0.03, seed=70206445584219)
    current = result.response("current")
    assert result.settings["epsilon"] <= 1
    assert abs(current.value - 0.1993) < current.error + 2 * 0.0008


def test_the_default_push_at_fixed_settings_ignores_the_units_of_another_variable():
    sde = linresp.Model(["x", "y"], ["-x", "-y"], [1e-3, 1e3], {"f": [1, 0]}, {"cube": "x^3"})
    sizes = {"step": 0.02, "horizon": 20, "samples": 256}
    result = linresp.estimate(sde, estimator="finite-difference", **sizes)
    # It is 3 E[x²], which is 3σ²/2.
    assert result.response().value == pytest.approx(1.5e-6, rel=0.1)
    assert not result.warnings
