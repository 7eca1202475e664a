import numpy as np
import pytest

from linresp import InputError, Model
from linresp.properties.answer import unknown
from linresp.properties.vanishing import vanishes, zero_entries


def plane(text):
    return Model(["x", "y"], ["-x", "-y"], 1, {"f": [1, 0]}, {"o": text}, parameters={"off": 0})


def sites(force, noise=1):
    return Model(
        {"x": "N"}, {"x": "-x"}, {"x[i]": noise}, {"f": {"x[i]": force}}, {"o": "x[0]"},
        sizes={"N": 40}, parameters={"n": 10, "off": 0},
    )  # fmt: skip


def test_an_answer_is_no_truth_value():
    with pytest.raises(TypeError, match="is_yes or is_no"):
        bool(unknown("it was not tried"))


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("where(x > 50, off*x, 0)", True),
        ("max(off*x, 0)", True),
        ("abs(x)*(y + 1) - abs(x)*y - abs(x)", True),
        ("max(x, 0) - (x + 1e-3)", False),
        ("max(0.01 - abs(x - 50), 0)", None),
        ("(x > 50)*(x < 50.01)", None),
        ("exp(-1e6*(x - 50)^2)", None),
        ("tanh(1e4*(x - 50)) - tanh(1e4*(x - 50.01))", None),
    ],
)
def test_zero_at_every_probe_is_not_enough(text, holds):
    model = plane(text)
    assert vanishes(model.domain, model.observables["o"]).holds is holds


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("off*x[i]", True),
        ("(i > 4*n)*exp(x[i])", True),
        ("i > 4*n", True),
        ("i == 39", False),
        ("(i == 39)*x[0]", False),
        ("max(x[i] - 40, 0)", None),
        ("sum(x[j] > 40 for j in range(i))", None),
    ],
)
def test_an_array_vanishes_only_by_its_structure(text, holds):
    model = sites(text)
    assert vanishes(model.domain, model.forcings["f"][0]).holds is holds


def test_zero_entries_are_those_at_the_real_parameters():
    model = sites("where(i < n, max(x[i] - 40, 0), 0)")
    (force,), (n, _) = model.forcings["f"], model.parameter_values
    assert np.array_equal(zero_entries(model.domain, force), np.arange(40) >= 10)
    assert not zero_entries(model.domain, force, {n}).any()


def test_a_forcing_that_acts_far_away_is_kept():
    model = sites("(i < n)*max(x[i] - 40, 0)", "2*(i < n)")
    weight = model.evaluate(model.solve_noise(model.forcings["f"], "f"), np.full(40, 42.0))
    assert np.array_equal(weight, np.arange(40) < 10)
    model = sites("max(x[i] - 40, 0)", "2*(i < n)")
    with pytest.raises(InputError, match=r"pushes 'x\[10\]'"):
        model.solve_noise(model.forcings["f"], "f")


@pytest.mark.parametrize("size", [2, 6])
def test_a_forcing_that_leaves_the_range_of_the_noise_far_away_is_refused(size):
    names = [f"x{i}" for i in range(size)]
    noise = [[1 + (i * k) % 5 for k in range(size - 1)] for i in range(size)]
    noise[-1], field = noise[0], [0] * (size - 1) + ["max(0.01 - abs(x0 - 50), 0)"]
    model = Model(names, [f"-{x}" for x in names], noise, {"f": field}, {"o": "x0"})
    with pytest.raises(InputError, match="outside the range"):
        model.solve_noise(model.forcings["f"], "f")
