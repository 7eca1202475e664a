"""The derivation in paper/euler.typ, against the exact solver."""

import math

import numpy as np
import pytest
import sympy as sp
from support import model

import linresp
from linresp.reproduction.report import euler_coefficient

SIZE = 63
X = np.arange(SIZE) / SIZE
WAVES = 2j * np.pi * np.fft.fftfreq(SIZE, 1 / SIZE)
D = np.fft.ifft(WAVES[:, None] * np.fft.fft(np.eye(SIZE), axis=0), axis=0).real
# The imaginary part at this ε is the derivative, with no cancellation.
PUSH = 1e-30j
# Its wells and barriers differ in shape.
POTENTIAL = "cos(2*pi*x)/2 + cos(4*pi*x)/5"


def values(text):
    return sp.lambdify("x", sp.sympify(text))(X) + 0 * X


def operator(k, drift):
    powers = (np.linalg.matrix_power(D, 2 * k - j) for j in range(k + 1))
    terms = (math.comb(k, j) * drift[:, None] ** j * power for j, power in enumerate(powers))
    return sum(terms) / math.factorial(k)


def solve(matrix, right):
    """The constant removes the kernel, and makes the solution's sum that of the right side."""
    return np.linalg.solve(matrix + 1 / SIZE, right)


def solver_coefficient(tmp_path, drift, forcing, observable):
    path = tmp_path / "model.yaml"
    path.write_text(
        f"state: [x]\nperiodic: {{x: 1}}\ndrift: [{drift}]\ndiffusion: sqrt(2)\n"
        f"forcings: {{f: [{forcing}]}}\nobservables: {{o: {observable}}}\n"
    )
    problem, step = linresp.load_model(path), 2e-5
    rho, fine, coarse = (
        linresp.reference(problem, **settings).responses[0].value
        for settings in ({}, *({"step": h, "scheme": "euler"} for h in (step, 2 * step)))
    )
    return (4 * (fine - rho) - (coarse - rho)) / (2 * step), rho


def test_the_general_first_coefficient(tmp_path):
    problem = ("1 + 2*sin(2*pi*x)", "1 + cos(2*pi*x)/2", "cos(2*pi*x) + sin(4*pi*x)")
    drift, forcing, observable = map(values, problem)
    drift = drift + PUSH * forcing
    generator = operator(1, drift)
    density = solve(generator.T, np.full(SIZE, 1 / SIZE))
    slope = D @ solve(generator, density @ observable - observable)
    integral = density @ (generator @ drift * slope / 2 + D @ drift * (D @ slope))
    expected, _ = solver_coefficient(tmp_path, *problem)
    assert -integral.imag / PUSH.imag == pytest.approx(expected, rel=1e-4)


def test_the_first_coefficient_of_a_mobility(tmp_path):
    drift = -sp.sympify(POTENTIAL).diff("x")
    expected, rho = solver_coefficient(tmp_path, drift, 1, drift)
    wells, barriers = (
        np.average(values(drift) ** 2, weights=np.exp(sign * values(POTENTIAL))) for sign in (-1, 1)
    )
    assert abs(expected) > 0.1
    assert (1 + rho) / 4 * (wells - barriers) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("a", [0.1, 0.5, 1.25, 2, 3])
def test_the_series_on_a_cosine(a):
    observable = 2 * np.pi * a * np.sin(2 * np.pi * X)
    first, second, third = (operator(k, observable + PUSH).T for k in (1, 2, 3))
    density = solve(first, np.full(SIZE, 1 / SIZE))
    linear = solve(first, -second @ density)
    quadratic = solve(first, -second @ linear - third @ density)
    assert (observable @ linear).imag / PUSH.imag == pytest.approx(0, abs=1e-6)
    assert (observable @ quadratic).imag / PUSH.imag == pytest.approx(
        euler_coefficient(a), rel=1e-4
    )


@pytest.mark.parametrize("a", [0.5, 2])
def test_the_second_coefficient_is_the_solvers(a):
    cosine, step = model("cosine", a=a), 1e-4
    rho = linresp.reference(cosine).responses[0].value
    bias = linresp.reference(cosine, step=step, scheme="euler").responses[0].value - rho
    assert bias / step**2 == pytest.approx(euler_coefficient(a), rel=1e-4)
