"""σU = F: the solution where there is one, and the reason where there is none."""

import numpy as np
import pytest

from linresp.errors import InputError
from linresp.model import Model

CIRCLE = {"periodic": {"x": 1}}
TORUS = {"periodic": {"x": 1, "y": 1}}


def solved(diffusion, field, **keys):
    size = len(field)
    state = list("xyz")[:size] if size < 4 else [f"x{i}" for i in range(size)]
    keys = {"drift": [0] * size, "initial": [0.2] * size} | keys
    model = Model(state, diffusion=diffusion, forcings={"f": field}, observables={"o": 1}, **keys)
    return model, model.solve_noise(model.forcings["f"], "forcing 'f'")


def banded(size, width, entry):
    return [[entry(i, k) for k in range(width)] for i in range(size)]


DENSE = np.random.default_rng(0).normal(size=(12, 12))
RING = np.eye(64) - np.roll(np.eye(64), 1, axis=0)
WAVES = [f"sin(x{i})" for i in range(64)]

SOLVABLE = {
    "nearly touching": ("1.000001 + cos(2*pi*x)", [1], CIRCLE),
    "nearly touching in 2D": ("2.001 + cos(2*pi*x) + cos(2*pi*y)", [1, 0], TORUS),
    "tiny": ("1e-30*(2 + cos(2*pi*x))", [1], CIRCLE),
    "narrow": ("sqrt(x^2 + 1e-18)", [1], {}),
    "decaying": ("1 - tanh(x)", [1], {}),
    "zero at the edge": ("sqrt(x*(3 - x))", [1], {}),
    "zero outside the drift's domain": ("x", [1], {"drift": "-log(x)"}),
    "shared zero": ("x", ["sin(x)"], {}),
    "shared double zero": ("1 + cos(2*pi*x)", ["sin(2*pi*x)^2"], CIRCLE),
    "zero in an unforced variable": ([1, "y"], [1, 0], {}),
    "step": ("1 + (x > 0)", [1], {}),
    "triangular": ([["2 + cos(y)", "x"], [0, 3]], [1, "x"], {}),
    "zero pivot": ([["a", 1], [1, 0]], [1, 2], {"parameters": {"a": 0}}),
    "rotation": ([["cos(x)", "-sin(x)"], ["sin(x)", "cos(x)"]], [1, 0], {}),
    "full": ([[3, "sin(x)", 1], ["cos(y)", 4, 1], [0.5, "sin(z)", 5]], [1, "x", 2], {}),
    "a full pair that drives a third": (
        [[3, "sin(x)", 0], ["cos(y)", 4, 0], [1, "x", "2 + sin(z)"]],
        [1, "x", 2],
        {},
    ),
    "wide": ([["cos(x)", "sin(x)"]], [1], {}),
    "wide with a zero": ([[1, 0, 1], [0, "x", 1]], [1, 1], {}),
    "tall": ([["cos(x)"], ["sin(x)"]], ["y*cos(x)", "y*sin(x)"], {}),
    "tall and rounded": ([[1], [1 / 3]], [3, 1], {}),
    "deficient": ([["cos(x)", "2*cos(x)"], ["sin(x)", "2*sin(x)"]], ["cos(x)", "sin(x)"], {}),
    "dense": (DENSE, WAVES[:12], {}),
    "dense and tall": (DENSE[:, :5], DENSE[:, :5] @ np.arange(5), {}),
    "dense and wide": (DENSE[:5], WAVES[:5], {}),
    "scaled rows": (banded(8, 8, lambda i, k: f"(2 + cos(x{i}))*{DENSE[i, k]}"), WAVES[:8], {}),
    "scaled columns": (banded(8, 8, lambda i, k: f"exp(x{k})*{DENSE[i, k]}"), WAVES[:8], {}),
    "conservative ring": (RING, ["x0", "-x0"] + [0] * 62, {}),
    "diagonal": ([f"2 + cos(x{i})" for i in range(64)], WAVES, {}),
    "bidiagonal": (
        banded(16, 16, lambda i, k: {0: f"2 + cos(x{i})", 1: f"sin(x{i})"}.get(i - k, 0)),
        WAVES[:16],
        {},
    ),
}


@pytest.mark.parametrize("case", SOLVABLE)
def test_solution_is_the_pseudo_inverses(case):
    diffusion, field, keys = SOLVABLE[case]
    model, solution = solved(diffusion, field, **keys)
    points = model.sample_points(5)
    sigma = np.array([model.evaluate(row, points) for row in model.diffusion]).transpose(2, 0, 1)
    forcing = model.evaluate(model.forcings["f"], points).T[..., None]
    expected = (np.linalg.pinv(sigma, rcond=1e-12) @ forcing)[..., 0]
    np.testing.assert_allclose(model.evaluate(solution, points).T, expected, rtol=1e-9, atol=1e-11)


def test_no_pole_where_a_pivot_vanishes():
    model, solution = solved([["sin(x)", "cos(x)"], ["cos(x)", "-sin(x)"]], [1, 2])
    assert list(model.evaluate(solution, np.zeros(2))) == [2, 1]


def test_shared_zeros_cancel():
    assert solved("x", ["x"], initial=None)[1] == (1,)
    model, solution = solved("x", ["x + x^2"], initial=None)
    assert solution == (1 + model.state[0],)


def test_parameters_stay_symbolic():
    sigma = [["a", 1], [1, "3*a"]]
    assert len({solved(sigma, [1, 0], parameters={"a": a})[1] for a in (1, 2)}) == 1


REFUSED = [
    ("1 + cos(2*pi*x)", [1], CIRCLE, "vanishes at x = 0.5 "),
    ("(1 + cos(2*pi*(x - 0.123)))^3", [1], CIRCLE, "vanishes at x = 0.623 "),
    ("sqrt(1 - cos(2*pi*x))", [1], CIRCLE, "vanishes at x = 0 "),
    ("1e-12*cos(2*pi*x)", [1], CIRCLE, "vanishes at x = 0.25 "),
    ("0.1 + 0.2*sin(y)^2 + 0.1*cos(x)", [1, 0], {}, "vanishes at x = -?3.14159"),
    ("x", [1], {}, "vanishes at x = 0 "),
    ("x - 1234.5", [1], {}, "vanishes at x = 1234.5 "),
    ("x^2 - 2*x + 1", [1], {}, "vanishes at x = 1 "),
    ("sqrt(abs(x - 0.3))", [1], {}, "vanishes at x = 0.3 "),
    ("max(x, 0)", [1], {}, "vanishes at x = 0 "),
    ("x*(x - 1)", ["x"], {}, "vanishes at x = 1 "),
    ("x^3", ["1 - cos(x)"], {}, "vanishes at x = 0 "),
    ("2 + cos(2*pi*x) + cos(2*pi*(y - x - 0.1))", [1, 0], TORUS, "at x = 0.5, y = 0.1 "),
    ("(x - 1)^2 + 30*(x + y - 2)^2 + (y + z)^2", [1, 0, 0], {}, "at x = 1, y = 1, z = -1 "),
    ([[1, "x"], ["y", 1]], [1, 0], {}, "is singular at"),
    ("x", ["sin(x)"], {"initial": None}, "at the starting point x = 0"),
    (0, [1], {}, "outside the range"),
    ("a", [1], {"parameters": {"a": 0}}, "outside the range"),
    ([0, 1], [1e-20, 1], {}, "outside the range .* pushes 'x' "),
    ([[1], ["x"]], [1, 1], {}, "outside the range"),
    ([[1, 1], [1, 1]], [1, 1.000001], {}, "outside the range"),
    (RING, [1] * 64, {}, "outside the range"),
    (banded(7, 7, lambda i, k: f"{9 * (i == k)} + sin(x{i}*x{k})"), [1] * 7, {}, "too many"),
]


@pytest.mark.parametrize(("diffusion", "field", "keys", "cause"), REFUSED)
def test_refusals(diffusion, field, keys, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        solved(diffusion, field, **keys)
    assert "forcing 'f'" in str(refusal.value)
