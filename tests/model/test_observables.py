"""Means, indexed observables and derived values, as they are read and as `reference` gives them."""

import pickle

import numpy as np
import pytest
import sympy as sp

import linresp
from linresp.model.formulas import Formulas


def particle(observables, derived=None, **keys):
    """Its law is normal, with the mean f/k and the variance T/k."""
    usual = {
        "state": "x",
        "parameters": {"k": 2, "f": 1, "T": 0.5},
        "drift": "f - k*x",
        "diffusion": "sqrt(2*T)",
        "forcings": {"f": {"parameter": "f"}, "k²": {"parameter": "k", "total": True}},
    }
    return linresp.Model(**usual | keys, observables=observables, derived=derived)


def sites(observables, derived=None, size=20):
    return linresp.Model(
        sizes={"N": size},
        state={"x": "N"},
        parameters={"k": 1},
        drift={"x[i]": "1 + i - k*x[i]"},
        diffusion={"x": 1},
        forcings={"k": {"parameter": "k", "total": True}},
        observables=observables,
        derived=derived,
    )


def values_on(model, states):
    """Each reported observable's value, if these states were the whole law."""
    means, quantities = model.observe(states).mean(axis=1), model.quantities
    rows = np.r_[means, Formulas(model, means, np.zeros((len(means), 1))).values[:, 0]]
    return {name: rows[quantities.mean_rows[i]] for name, i in quantities.responses.items()}


def test_the_reference_gives_functions_of_means_and_derived_values():
    observables = {
        "x": "x",
        "ratio": "var(x)/mean(x)",
        "energy": "k^2*cov(x, 3*x)",
        "Binder": "1 - mean((x - mean(x))^4)/(3*var(x)^2)",
        "spread": "(x - mean(x))^2",
    }
    derived = {"a": "response(ratio, f)/response(x, 'k²') + T", "b": "k*mean(x^2)"}
    result = linresp.reference(particle(observables, derived))
    assert [r.value for r in result.responses] == pytest.approx(
        [0.5, -0.25, -0.5, 0, 0, 1.5, 0, 0, 0, -0.125], abs=1e-9
    )
    assert [r.mean for r in result.responses[::2]] == pytest.approx(
        [0.5, 0.5, 3, 0, 0.25], abs=1e-9
    )
    a, b = result.to_dict()["derived"]
    assert (a["name"], a["value"], a["stderr"], b["value"]) == pytest.approx(("a", 2.5, None, 1))
    assert 0 < a["error"] < 1e-8
    assert list(result.to_dataframe()["observable"])[-2:] == ["a", "b"]
    assert "\na: 2.5 " in str(result)


def test_an_unsaid_total_is_named_by_the_users_label():
    model = particle({"e": "k*var(x)"}, {"d": "mean(k*x)"}, forcings={"k": {"parameter": "k"}})
    with pytest.warns(
        linresp.AccuracyWarning, match="^The observable 'e' holds.* is [-.e\\d]+; add"
    ):
        result = linresp.reference(model)
    assert result.response().value == pytest.approx(-0.25)
    assert abs(float(result.warnings[0].split(" is ")[-1].split(";")[0])) < 1e-9


def test_sympy_functions_serve_too():
    x, (mean, var, response) = sp.Symbol("x"), sp.symbols("mean var response", cls=sp.Function)
    given = particle({"r": var(x) / mean(x)}, {"d": response(*sp.symbols("r f"))})
    assert linresp.reference(given).derived[0].value == pytest.approx(-0.5)


def test_no_word_is_reserved():
    own = {"mean": 1, "var": 2, "response": 0.5}
    keys = {"drift": "mean - var*x", "diffusion": "response", "forcings": {"f": 1}}
    model = particle(
        {"a": "mean*var*x", "b": "cov(x, x)"}, {"d": "response"}, parameters=own, **keys
    )
    result = linresp.reference(model)
    assert (result.response("a").value, result.response("b").mean) == pytest.approx((1, 1 / 16))
    assert result.derived[0].value == 0.5


@pytest.mark.parametrize("text", ["x[3]^2", "sum(x[i]^2 for i in range(N))"])
def test_a_label_with_no_free_index_is_only_a_label(text):
    model = sites({"T[i]": text})
    assert list(model.quantities.responses) == list(model.observables) == ["T[i]"]
    assert not model.quantities.profiles


@pytest.mark.parametrize("size", [5, 20])
@pytest.mark.parametrize(
    ("text", "first", "expected"),
    [
        ("x[i]^2", 0, lambda x: (x**2).mean(1)),
        ("x[i+1]*x[i]", 0, lambda x: (x[1:] * x[:-1]).mean(1)),
        ("i*(x[i] - x[i-2])", 2, lambda x: np.arange(2, len(x)) * (x[2:] - x[:-2]).mean(1)),
        ("x[mod(i + 1, N)]", 0, lambda x: np.roll(x, -1, 0).mean(1)),
        ("x[2*i]", 0, lambda x: x[::2].mean(1)),
        ("x[i] + where(i > 0, x[i-1], 0)", 0, lambda x: np.convolve(x.mean(1), [1, 1])[:-1]),
        ("sum(x[j] for j in range(i + 1))", 0, lambda x: x.mean(1).cumsum()),
        ("k*var(x[i])/mean(x[i-1])", 1, lambda x: x[1:].var(1) / x[:-1].mean(1)),
        ("cov(x[0], x[i])", 0, lambda x: np.cov(x, bias=True)[0]),
        ("x[i] - mean(x[1])", 0, lambda x: x.mean(1) - x[1].mean()),
        (
            "sum(cov(x[i], x[j])^2 for j in range(N) if j != i)",
            0,
            lambda x: (np.cov(x, bias=True) ** 2).sum(1) - x.var(1) ** 2,
        ),
    ],
)
def test_an_index_goes_wherever_its_entries_exist(size, text, first, expected):
    states = np.random.default_rng(0).normal(3, 1, (size, 7))
    found = values_on(sites({"T[i]": text}, size=size), states)
    wanted = {f"T[{i}]": value for i, value in enumerate(expected(states), first)}
    assert list(found) == list(wanted)
    assert found == pytest.approx(wanted)


def test_two_indices_and_a_sum_of_functions_of_means():
    states = np.random.default_rng(0).normal(3, 1, (20, 7))
    sums = "sum(1/mean(x[i]*x[j]) for i in range(N) for j in range(i))"
    found = values_on(sites({"C[j, 0, i]": "x[i+1]*x[j]^2", "s": sums}), states)
    assert len(found) == 20 * 19 + 1
    assert found["C[19, 0, 2]"] == pytest.approx(np.mean(states[3] * states[19] ** 2))
    assert found["s"] == pytest.approx(np.tril(7 / (states @ states.T), -1).sum())


def test_a_table_gives_a_scalar_model_a_profile():
    keys = {"parameters": {"k": 2, "f": 1, "T": 0.5, "w": [1, "k", 3], "twice": "2*k"}}
    observables = {"a[n]": "w[n]*x^(n + 1)", "b[n]": "twice*w[n]*var(x)"}
    result = linresp.reference(particle(observables, {"d": "w[2]*response(b[1], 'k²')"}, **keys))
    assert [r.value for r in result.responses[1::2]] == pytest.approx(
        [-0.25, -0.25, -1.6875, 0, 1, 0], abs=1e-9
    )
    assert result.derived[0].value == pytest.approx(3)


def test_a_profile_stays_one_expression_and_follows_its_size():
    model = sites({"T[i]": "var(x[i])"}, {"d": "N*response(T[3], k)"}).with_parameters(N=1000)
    assert (len(model.observables), len(model.quantities.responses)) == (2, 1000)
    assert pickle.loads(pickle.dumps(model)).digest == model.digest


def test_the_digest_holds_the_formulas():
    texts = ["var(x)", "var(x) + 1", "mean(x^2)/mean(x)"]
    models = [particle({"a": text}, derived) for text in texts for derived in ({}, {"d": "k"})]
    assert len({model.digest for model in models}) == len(models)


@pytest.mark.parametrize(
    ("observables", "derived", "message"),
    [
        ({"a": "var(x[0], x[1])"}, None, "gives var 2 arguments, but it takes 1"),
        ({"a": "mean(x)"}, None, "uses the array x whole"),
        ({"a": "sin(x[0] - mean(x[0]))"}, None, "can only be added and multiplied"),
        ({"a": "diff(mean(x[0]), k)"}, None, "gives diff a mean"),
        ({"a": "response(a, k)"}, None, "belongs only under 'derived'"),
        ({"a": "x[i]"}, None, "unknown symbol 'i'"),
        ({"a[i]": "x[j]"}, None, "unknown symbol 'j'"),
        ({"a[i]": "k[i]"}, None, "gives k 1 index, but it takes none"),
        ({"a[i]": "i*x[0]"}, None, "no array whose index holds i"),
        ({"a[i]": "x[i + N]"}, None, "out of range at every i"),
        ({"a[i]": "x[i/2]"}, None, "only for some i"),
        ({"a[i]": "x[i] + x[N]"}, None, "index to x of 20, outside 0 to 19"),
        ({"a[i]": "x[i]", "a[2]": "k"}, None, r"the label 'a\[2\]' is given twice"),
        ({"a": "x[0]"}, {"d": "x[0]*k"}, "derived 'd' holds the variable 'x' outside mean"),
        ({"ab": "x[0]"}, {"d": "response(abc, k)"}, "no observable; did you mean 'ab'"),
        ({"a": "x[0]"}, {"d": "response(a, z)"}, "'z', which is no forcing"),
        ({"a b": "x[0]"}, {"d": "response(a b, k)"}, "no name in quotes"),
        ({"a": "x[0]"}, ["k"], "derived must hold 'name: value' pairs"),
    ],
)
def test_refusals(observables, derived, message):
    with pytest.raises(linresp.InputError, match=message):
        sites(observables, derived)


def test_a_mean_has_no_place_in_the_equations():
    with pytest.raises(linresp.InputError, match="uses mean, which belongs only in 'observables'"):
        particle({"a": "x"}, drift="mean(x) - k*x + f")


@pytest.mark.parametrize(
    ("observable", "derived", "message"),
    [
        ("var(x)/(2*mean(x) - 1)", None, r"'a': the denominator '2\*mean\(x\) - 1' is .* from 0"),
        ("var(x)", {"d": "1/response(a, f)"}, r"'d': the denominator 'response\(a, f\)' is"),
        ("log(-mean(x))", None, "observable 'a' has no finite real value"),
    ],
)
def test_a_formula_without_a_value_is_named(observable, derived, message):
    with pytest.raises(linresp.InputError, match=message):
        linresp.reference(particle({"a": observable}, derived))
