"""Sizes, arrays, sums, `let` and `diff` in a model's keys."""

import random
import re

import numpy as np
import pytest
import sympy as sp
from support import model

import linresp
from linresp.errors import InputError
from linresp.model import written
from linresp.model.sde import lattice

CHAIN = {
    "sizes": {"N": 20},
    "state": {"x": "N"},
    "parameters": {"a": 1},
    "drift": {"x[i]": "-a*x[i]"},
    "diffusion": 1,
    "forcings": {"f": {"x[0]": 1}},
    "observables": {"o": "x[0]"},
}
PAIRS = "sum(1/wrap(x[i] - x[j], 9)^2 for i in range(N) for j in range(i))"
GAS = {"periodic": {"x": 9}, "drift": {"x[i]": f"-diff({PAIRS}, x[i])"}, "observables": {"o": 1}}


def chain(**keys):
    return linresp.Model(**CHAIN | keys)


def observing(text):
    return {"observables": {"o": text}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": {"x[i]": "x[i+1]"}}, "an index to x of 20 at i = 19, outside 0 to 19"),
        (observing("x[-1]"), "observable 'o': 'x[-1]' has an index to x of -1"),
        ({"drift": {"x[i]": "x[i/2]"}}, "of 0.5 at i = 1, not a whole number"),
        (observing("x[a]"), "depends on more than sizes and indices"),
        (observing("x[0, 1]"), "gives x 2 indices, but it takes 1"),
        (observing("a[0]"), "gives a 1 index, but it takes none"),
        (observing("x"), "uses the array x whole; write x[i]"),
        (observing("x[0"), "lacks a ']'"),
        (observing("sum(x[i])"), "not of the form sum(e for i in range(a, b))"),
        (observing("sum(x[i] for i in range(0, N, 2))"), "gives range a step"),
        (observing("sum(x[a] for a in range(N))"), "'a' as an index, but that name is taken"),
        (observing("sum(1 for i in range(9999) for j in range(i))"), "the limit of 5,000,000"),
        (observing("sum(1 for i in range(1e30))"), "a bound to its range of 1e+30"),
        (observing("diff(x[0], 2*a)"), "no variable or parameter"),
        ({"drift": {"x[0]": 1}}, "drift has no equation for x[1]"),
        ({"drift": {"x[i]": 1, "x[N-1]": 2}}, "drift gives x[19] twice"),
        ({"drift": {"x[N]": 1}}, "the key 'x[N]' has an index to x of 20"),
        ({"drift": {"y[i]": 1}}, "'y', which is not a state variable"),
        ({"drift": ["-x"]}, "drift must have keys"),
        ({"sizes": {"N": 2.5}}, "size 'N' must be a whole number"),
        ({"sizes": {"N": 0}}, "size 'N' must be at least 1"),
        ({"sizes": {"N": "1e9"}}, "size 'N' must be at most 100000"),
        ({"state": {"x": ["N", "N^3"]}}, "160,000 entries, over the limit"),
        ({"let": {"a": 1}}, "let 'a' repeats a name"),
        ({"let": {"u": "v", "v": 1}}, "let 'u': 'v' has the unknown symbol 'v'"),
        ({"let": {"u[i]": "x[i] +"}}, "let 'u[i]'"),
        (
            {"let": {"u0": "x[0]"} | {f"u{n + 1}": f"sin(u{n})*cos(u{n})" for n in range(40)}},
            "parts",
        ),
        ({"periodic": {"x": 1}}, "is not periodic in 'x'"),
        ({"initial": {"x": "lattice"}}, "a lattice needs 'x' to be periodic"),
        ({"drift": {"x[i]": "log(x[i])"}}, "no finite value in entry [0] at the start"),
        (GAS, "where particles overlap, and a random start lets them"),
        (GAS | {"initial": {"x[i]": "min(i, 18)/3"}}, "in entry [18] where particles overlap"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        chain(**keys)


def test_a_size_is_set_like_a_parameter():
    longer = model("rotors-64", N=100).with_parameters(J=2)
    assert (longer.dimension, longer.state_names[-1]) == (100, "x[99]")
    shorter = longer.with_parameters(N=30)
    assert (shorter.dimension, shorter.parameters) == (30, {"J": 2})
    assert shorter.digest == model("rotors-64", N=30, J=2).digest != longer.digest


def test_a_small_model_is_written_out_and_has_a_reference():
    sde = model("rotor-chain", N=2)
    assert not sde.has_arrays
    assert linresp.reference(sde).response().value == pytest.approx(0.354346, abs=1e-6)


def test_let_diff_and_sum_serve_scalar_models():
    keys = {"state": "x", "diffusion": 1, "forcings": {"f": 1}, "observables": {"x": "x"}}
    named = linresp.Model(
        **keys, let={"V": "sum(x^(2*k)/k for k in range(1, 7))"}, drift={"x": "-diff(V, x)"}
    )
    plain = linresp.Model(**keys, drift="-2*(x + x^3 + x^5 + x^7 + x^9 + x^11)")
    assert named.digest == plain.digest


def test_the_new_words_are_still_free_as_names():
    names = ["sum", "diff", "wrap", "range", "for", "lattice"]
    drift = [f"-{name}" for name in names]
    sde = linresp.Model(names, drift, 1, {"f": [1] * 6}, {"o": "sum*diff + for"})
    assert sde.evaluate(list(sde.observables.values()), np.arange(2.0, 8)) == 2 * 3 + 6


def test_sympy_entries_may_be_indexed():
    x, i, a = sp.IndexedBase("x"), sp.Symbol("i"), sp.Symbol("a")
    assert chain(drift={x[i]: -a * x[i]}).digest == chain().digest


def test_stratonovich_noise_on_an_array():
    sde = chain(diffusion={"x[i]": "x[i]*x[mod(i + 1, N)]"}, convention="stratonovich")
    x = np.linspace(1, 2, 20)
    np.testing.assert_allclose(sde.evaluate(sde.drift, x), -x + x * np.roll(x, -1) ** 2 / 2)


@pytest.mark.parametrize(
    ("count", "axes", "least"), [(32, 3, 8**-0.5), (54, 3, 12**-0.5), (5, 1, 0.2)]
)
def test_a_lattice_keeps_particles_apart(count, axes, least):
    places = lattice(count, axes)
    gaps = places[:, None] - places
    distances = np.linalg.norm(gaps - np.rint(gaps), axis=-1)[np.triu_indices(count, 1)]
    assert distances.min() == pytest.approx(least)


def formula(rng, depth, indices=()):
    """Text that Python reads too, with the same meaning."""
    if depth == 0:
        index = rng.choice([*indices, *indices, "2"])
        return rng.choice([f"x[{index}]", f"x[mod({index} + 3, N)]", f"x[N - 1 - {index}]", index])
    left, right = (formula(rng, depth - 1, indices) for _ in "12")
    name = "ijk"[len(indices)]
    bounds = rng.choice(["N", "1, N", "2", *indices, *(f"{i} + 1, N" for i in indices)])
    total = f"sum({formula(rng, depth - 1, (*indices, name))} for {name} in range({bounds}))"
    return rng.choice([f"({left} - {right})", f"{left}*{right}", f"sin({left})", total, total])


@pytest.mark.parametrize("seed", range(30))
def test_random_sums_and_their_gradients_are_pythons(monkeypatch, seed):
    monkeypatch.setattr(written, "SMALL", (0, 0))
    text, x = formula(random.Random(seed), 3), np.random.default_rng(seed).normal(size=6)
    sde = chain(sizes={"N": 6}, drift={"x[n]": f"diff({text}, x[n])"}, **observing(text))

    def value(x):
        return eval(text, {"x": x, "N": 6, "sin": np.sin, "mod": lambda a, b: a % b})

    expected = [value(x), *(np.imag(value(x + 1e-30j * unit)) / 1e-30 for unit in np.eye(6))]
    for m in (sde, sde.written_out()):
        found = [*m.evaluate(list(m.observables.values()), x), *m.evaluate_field(m.drift, x)]
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_damaged_formulas_are_read_or_refused():
    rng = random.Random(0)
    words = [*"[](),+-/^ij", "for", "in", "if", "range", "sum", "diff", "wrap", "N", "x", "<", "0"]
    refused = 0
    for _ in range(150):
        tokens = re.findall(r"\w+|\S", f"diff({formula(rng, 2)}, x[1])")
        place = rng.randrange(len(tokens))
        tokens[place : place + rng.randrange(2)] = rng.sample(words, rng.randrange(3))
        try:
            chain(**observing(" ".join(tokens)))
        except InputError as error:
            assert str(error).startswith("observable 'o'")
            refused += 1
    assert 75 < refused < 150


def test_a_parameter_follows_its_size_until_it_is_set():
    keys = {"sizes": {"N": 20}, "parameters": {"J": "1/N", "k": 1}}
    first = linresp.Model({"x": "N"}, {"x": "J - k*x"}, 1, {"f": {"x": 1}}, {"o": "x[0]"}, **keys)
    assert first.with_parameters(N=30).parameters == {"J": 1 / 30, "k": 1}
    assert first.with_parameters(k=2).with_parameters(N=5).parameters == {"J": 1 / 5, "k": 2}
    assert first.with_parameters(N=30).with_parameters(N=40).parameters["J"] == 1 / 40
    assert first.with_parameters(J=0.5).with_parameters(N=30).parameters["J"] == 0.5
    assert first.with_parameters(J="2/N").with_parameters(N=8).parameters["J"] == 0.25


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("floor(i/49)", lambda i: i // 49),
        ("floor((i + 1)/a)", lambda i: (i + 1) // 49),
        ("ceil(i/10)", lambda i: -(-i // 10)),
        ("floor(i/3^mod(i, 4))", lambda i: i // 3 ** (i % 4)),
        ("floor((a + 951)^(1/3))", lambda i: 10 + 0 * i),
        ("mod(i/49, 1) == 0", lambda i: i % 49 == 0),
        ("sign(i/a - 1)", lambda i: np.sign(i - 49)),
        ("abs(i/49 - 2) < 1", lambda i: abs(i - 98) < 49),
    ],
)
def test_arithmetic_on_whole_numbers_lands_on_its_jumps(text, exact):
    """In doubles, 49 × (1/49) is below 1 and 30 × (1/10) is above 3."""
    sde = chain(sizes={"N": 200}, parameters={"a": 49}, initial={"x[i]": text})
    np.testing.assert_array_equal(sde.initial, exact(np.arange(200)))


def test_a_block_of_49_sites_is_pushed_whole():
    forcings = {"f": {"x[i]": "floor(i/49) == 1"}}
    sde = chain(sizes={"N": 100}, forcings=forcings, **observing("x[49]"))
    assert linresp.estimate(sde, tolerance=0.01).response().value == pytest.approx(1, abs=0.01)


def test_scalars_keep_a_sum_that_is_too_long_to_write_out():
    drift = ["-sum(x/3000 for k in range(3000))", "-y"]
    built = linresp.Model(["x", "y"], drift, [[1, 0.5], [0, 1]], {"f": [1, 0]}, {"x": "x"})
    assert built.has_arrays
    assert built.noise_dimension == 2
    assert built.evaluate(built.drift, np.array([2.0, 3.0])) == pytest.approx([-2, -3])
