"""Models that are easy to misread or to refuse, each against its known answer."""

import math

import numpy as np
import pytest
from support import ANSWERS, assert_answers, gallery

import linresp
from linresp import AccuracyWarning, InputError, Model
from linresp.methods import build_step

pytestmark = pytest.mark.filterwarnings("error::linresp.errors.AccuracyWarning")

SCALAR = {
    "state": "x",
    "drift": "-x",
    "diffusion": 1,
    "forcings": {"f": 1},
    "observables": {"x": "x"},
}
ARRAY = {
    "sizes": {"N": 20},
    "state": {"x": "N"},
    "drift": {"x": "-x"},
    "diffusion": 1,
    "forcings": {"f": {"x": 1}},
    "observables": {"x": "x[1]"},
}


def exact(name):
    return list(ANSWERS[name]["exact"].values())


def solved(model):
    return [response.value for response in linresp.reference(model).responses]


def test_a_model_cannot_be_changed():
    model = Model(**SCALAR)
    for name in ("drift", "diffusion", "noise_rows", "forcings", "initial", "name"):
        with pytest.raises(AttributeError):
            setattr(model, name, None)
    for mapping in (model.observables, model.forcings, model.parameter_values, model.noise_rows[0]):
        with pytest.raises(TypeError, match="cannot be changed"):
            mapping["x"] = 0


def test_what_is_derived_follows_an_altered_model():
    model = Model(**SCALAR)
    assert (model.diffusion, model.solve_noise([1], "f")) == (((1,),), (1,))
    other = model.altered(noise_rows=[{0: 4 * model.diffusion[0][0]}])
    assert (other.diffusion, 4 * other.solve_noise([1], "f")[0]) == (((4,),), 1)


@pytest.mark.slow
def test_coloured_noise_whose_strength_varies():
    """The value is from a Hermite–Galerkin solution of the backward equation, in x and u."""
    keys = {"drift": ["-x - x^3/10 + u", "-u"], "diffusion": [0, "sqrt(1 + tanh(u)^2)"]}
    model = Model(**SCALAR | keys | {"state": ["x", "u"], "forcings": {"f": [1, 0]}})
    assert solved(model) == pytest.approx([0.929383], abs=1e-6)


def test_one_bath_on_a_ring():
    found = linresp.estimate(gallery("one-bath"), step=0.02, horizon=100, samples=4096).response()
    # The horizon cuts off 1/100 of the response.
    assert found.value == pytest.approx(0.99, abs=4 * found.stderr)
    assert found.stderr < 0.03


@pytest.mark.parametrize("name", ["one-wall", "battery", "knocked-out-branch"])
def test_the_sampled_answer(name):
    assert_answers(gallery(name), exact(name), ANSWERS[name]["tolerance"])


@pytest.mark.parametrize("name", ["hill-exponent", "knocked-out-branch", "slow-patch"])
def test_the_solved_answer(name):
    assert solved(gallery(name)) == pytest.approx(exact(name), abs=1e-7)


@pytest.mark.parametrize("n", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_power_whose_base_starts_at_zero_has_all_the_derivatives_of_a_step(n):
    model = gallery("hill-exponent", n=n)
    settings = {"step": 0.02, "horizon": 1, "samples": 128, "burn_in": 0, "damping": 1}
    with pytest.warns(AccuracyWarning):
        result = linresp.estimate(model, estimator="path-kernel", **settings)
    assert all(math.isfinite(response.value) for response in result.responses)


@pytest.mark.parametrize(("strength", "value", "sign"), [("D", 0, 1), ("1 - D", 1, -1)])
@pytest.mark.parametrize("size", [2, 20])
def test_a_parameter_that_switches_on_the_only_noise(strength, value, sign, size):
    keys = {
        "sizes": {"N": size},
        "parameters": {"D": value},
        "diffusion": {"x[i]": f"sqrt(2*({strength})*(i == 1))"},
        "forcings": {"D": {"parameter": "D"}},
        "observables": {"variance": "x[1]^2"},
    }
    assert_answers(Model(**ARRAY | keys), [sign], 0.03)


@pytest.mark.parametrize("sigma", ["1 + sqrt(D)", "D^0.3"])
def test_a_variance_with_no_derivative_is_refused(sigma):
    keys = {"parameters": {"D": 0}, "diffusion": sigma, "forcings": {"D": {"parameter": "D"}}}
    with pytest.raises(InputError, match="variance has no finite derivative"):
        Model(**SCALAR | keys)


def test_a_temperature_beside_sites_without_a_bath():
    keys = {
        "parameters": {"T": 1, "bath": [0, 1, *[0] * 18]},
        "diffusion": {"x[i]": "sqrt(2*bath[i]*T)"},
        "forcings": {"T": {"parameter": "T"}},
        "observables": {"variance": "x[1]^2"},
    }
    assert solved(Model(**ARRAY | keys)) == pytest.approx([1])


def test_the_force_of_a_sum_over_single_sites_compiles():
    model = gallery("grafted-chain")
    with pytest.warns(AccuracyWarning):
        result = linresp.estimate(model, step=0.01, horizon=0.1, samples=16)
    assert math.isfinite(result.response().value)


@pytest.mark.parametrize(
    ("drift", "response"),
    [("-x[i] + where(i > 0, x[i-1], 0)/2", 1.5), ("-where(m[i] > 1, 2, 4)*x[i]", 0.25)],
)
def test_a_choice_by_the_indices_is_smooth(drift, response):
    model = Model(**ARRAY | {"let": {"m[i]": "where(i < 3, 1, 2)"}, "drift": {"x[i]": drift}})
    assert build_step(model, "taylor2").scheme.order == 2
    assert solved(model) == pytest.approx([response])


@pytest.mark.slow
def test_a_scalar_keeps_a_long_sum_as_a_loop():
    data = np.linspace(0, 1, 2500)
    drift = "sum(tanh(d[m] - x) for m in range(2500))"
    model = Model(**SCALAR | {"parameters": {"d": data}, "drift": drift})
    assert (model.has_arrays, model.state_names) == (True, ("x",))
    assert model.evaluate(model.drift, np.array([0.3])) == pytest.approx(np.tanh(data - 0.3).sum())


def test_a_grid_takes_a_small_state_with_loops():
    drift = "-x[0]*sum(1 + m/100 for m in range(101))/101 - sum(x[0]^3*m for m in range(120))/1e9"
    keys = {"sizes": {"N": 1}, "drift": {"x[0]": drift}, "observables": {"x": "x[0]"}}
    assert (model := Model(**ARRAY | keys)).has_arrays
    assert solved(model) == pytest.approx([1 / 1.5], rel=1e-4)


@pytest.mark.parametrize("entry", ["x[mod(i, 0)]", "x[i]*wrap(i, 0)"])
def test_a_period_of_zero_is_a_division_by_zero(entry):
    with pytest.raises(InputError, match="divides by zero"):
        Model(**ARRAY | {"observables": {"a[i]": entry}})


@pytest.mark.parametrize("keys", [SCALAR | {"drift": "-x(t - 1)"}, SCALAR | {"drift": "-x(t)"}])
@pytest.mark.parametrize("parameters", [{}, {"t": 1}])
def test_a_delay_is_refused_as_one(keys, parameters):
    with pytest.raises(InputError, match="a delay cannot be taken"):
        Model(**keys, parameters=parameters)
    for drift in ("-x[i](t - 1)", "-x(t - 1)"):
        with pytest.raises(InputError, match="a delay cannot be taken"):
            Model(**ARRAY | {"drift": {"x[i]": drift}}, parameters=parameters)


@pytest.mark.parametrize("kink", ["abs(mean(x))", "max(mean(x), 0)", "mean(x)*sign(mean(x))"])
def test_a_kink_at_the_mean_has_no_derivative(kink):
    model = Model(**SCALAR | {"observables": {"size": kink}})
    for run in (solved, lambda m: linresp.estimate(m, step=0.05, horizon=50, samples=512)):
        with pytest.raises(InputError, match="where the observable has no derivative"):
            run(model)
    assert solved(Model(**SCALAR | {"drift": "1 - x", "observables": {"size": kink}})) == [
        pytest.approx(1)
    ]


def test_a_derived_value_may_have_a_kink_since_it_is_not_differentiated():
    model = Model(**SCALAR, derived={"size": "abs(mean(x))"})
    assert linresp.reference(model).derived[0].value == pytest.approx(0, abs=1e-12)


def test_a_forcing_s_label_with_an_index_is_warned_of_in_every_result():
    with pytest.warns(AccuracyWarning, match=r"'h\[k\]' is one push on all of its entries"):
        model = Model(**ARRAY | {"forcings": {"h[k]": {"x[k]": 1}}})
    for run in (linresp.reference, lambda m: linresp.estimate(m, tolerance=0.1)):
        with pytest.warns(AccuracyWarning):
            assert run(model).warnings == model.warnings


@pytest.mark.parametrize("label", ["h[0]", "h[N]", "force [pN]", "h"])
def test_other_labels_are_only_labels(label):
    assert Model(**ARRAY | {"forcings": {label: {"x[i]": 1}}}).warnings == ()


def test_a_variable_that_decays_without_noise_is_no_divergence_of_the_tangent():
    keys = {"drift": ["y - x", "-3*y"], "diffusion": [1, 0], "initial": [0, 1]}
    model = Model(**SCALAR | keys | {"state": ["x", "y"], "forcings": {"f": [0, 1]}})
    settings = {"step": 0.05, "horizon": 20, "samples": 256, "damping": 0}
    found = linresp.estimate(model, estimator="path-kernel", **settings).response()
    assert found.value == pytest.approx(1 / 3, rel=1e-2)


@pytest.mark.parametrize(
    "keys",
    [
        {"let": {"m": "where(x[3] > 9, 1, 2)"}, "drift": {"x": "-where(m > 1, x, 0)^3 - x"}},
        {"drift": {"x": "where(x[8] > -9, -x, 0)"}, "reflecting": {"x[9]": [-1, 1]}},
    ],
    ids=["a power of a choice by a choice", "one entry decides for all"],
)
def test_a_kernel_takes_the_choice(keys):
    settings = {"scheme": "euler", "step": 0.05, "horizon": 0.05, "burn_in": 0, "samples": 16}
    with pytest.warns(AccuracyWarning):
        result = linresp.estimate(Model(**ARRAY | keys), estimator="finite-difference", **settings)
    assert math.isfinite(result.response().value)


@pytest.mark.parametrize("start", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_rate_of_zero_that_would_feed_an_empty_species(start):
    model = Model(
        ["m", "p"],
        ["50 - m", "leak*m - p"],
        {"m": "sqrt(50)*w[0] - sqrt(m)*w[1]", "p": "sqrt(leak*m)*w[2] - sqrt(max(p, 0))*w[3]"},
        {"leak": {"parameter": "leak"}},
        {"p": "p"},
        noises={"w": 4},
        parameters={"leak": 0},
        initial=[50, start],
    )
    assert_answers(model, 50, 2)


@pytest.mark.slow
def test_particles_in_a_slab_relax_although_one_axis_is_periodic():
    keys = {
        "sizes": {"N": 5},
        "state": {"q": ["N", 2], "p": ["N", 2]},
        "parameters": {"g": 1},
        "periodic": {"q[i, 0]": 3},
        "reflecting": {"q[i, 1]": [0, 2, "bounce"]},
        "drift": {"q[i, a]": "p[i, a]", "p[i, a]": "-p[i, a] - g*(a == 1)"},
        "diffusion": {"p[i, a]": "sqrt(2)"},
        "forcings": {"g": {"parameter": "g"}},
        "observables": {"z": "sum(q[i, 1] for i in range(N))/N"},
    }
    assert_answers(Model(**keys), 1 / math.sinh(1) ** 2 - 1, 0.02)


@pytest.mark.slow
def test_a_costly_forcing_does_not_widen_the_push_of_another():
    model = Model(
        "r",
        "(level - r)/2",
        "0.3*sqrt(max(r - low, 0))",
        {"level": {"parameter": "level"}, "low": {"parameter": "low"}},
        {"v": "var(r)"},
        parameters={"level": 0.02, "low": -0.01},
        initial=0.02,
    )
    # The other response is too costly to finish, and is warned of.
    with pytest.warns(AccuracyWarning):
        found = linresp.estimate(model, tolerance=0.02, max_seconds=20).response("v", "level")
    assert abs(found.value - 0.09) < 2 * found.error < 0.04


@pytest.mark.parametrize(
    ("observable", "sign"), [("S == 0", 1), pytest.param("S != 0", -1, marks=pytest.mark.slow)]
)
def test_an_equality_jumps_where_a_store_stops(observable, sign):
    def dam(observable):
        forcings, walls = {"d": {"parameter": "d"}}, {"S": [0, 1, "stop"]}
        keys = {"parameters": {"d": 0.3}, "reflecting": walls}
        return Model(
            ["S", "u"], ["u - d", "-u"], [0, "sqrt(2)"], forcings, {"o": observable}, **keys
        )

    settings = {"step": 0.02, "horizon": 50, "samples": 256}
    with pytest.raises(InputError, match="would miss its jump"):
        linresp.estimate(dam(observable), estimator="path-kernel", **settings)
    found, plain = (
        linresp.estimate(dam(o), tolerance=0.05).response() for o in (observable, "S <= 0")
    )
    assert abs(sign * found.value - plain.value) < 4 * math.hypot(found.stderr, plain.stderr) + 0.02
