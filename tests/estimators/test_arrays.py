"""A model that keeps its loops gives what its written-out twin gives."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import model

import linresp
from linresp.engine import Runner, Schedule
from linresp.estimators.finite_difference import FiniteDifference
from linresp.estimators.path_kernel import PathKernel
from linresp.estimators.sampler import PlainSampler
from linresp.estimators.windowed import Windowed
from linresp.methods import SCHEMES
from linresp.methods.calculus import generator
from linresp.model import written


@pytest.fixture(autouse=True)
def keep_loops(monkeypatch):
    monkeypatch.setattr(written, "SMALL", (0, 0))


def mean_field():
    """Sums inside sums, a function of a sum, a scalar beside an array, and a guarded index."""
    return linresp.Model(
        sizes={"N": 5},
        state={"x": "N", "y": []},
        parameters={"a": 0.7},
        let={"m": "sum(x[i] for i in range(N))/N"},
        drift={
            "x[i]": "-x[i] + tanh(m*y) + a*sum(sin(x[j] - x[i])/(i - j)^2 for j in range(N) "
            "if j != i) + where(i > 0, x[i-1], 0)/4",
            "y": "m^2 - y",
        },
        diffusion={"x[i]": "1 + a*i/N", "y": 1},
        forcings={"push": {"x[1]": 1, "y": "cos(y)"}},
        observables={"mixed": "m^2*x[2] + y"},
    )


def slab():
    """Smooth pair forces, in a box that is periodic along one axis only."""
    return linresp.Model(
        sizes={"N": 5},
        state={"q": ["N", 2]},
        let={"r2[i, j]": "sin(q[i, 0] - q[j, 0])^2 + (q[i, 1] - q[j, 1])^2"},
        periodic={"q[i, 0]": "pi"},
        drift={
            "q[i, a]": "-diff(sum(exp(-r2[i, j]) for i in range(N) for j in range(i)), q[i, a])"
        },
        diffusion=1,
        forcings={"shear": {"q[i, 0]": "q[i, 1]"}},
        observables={"wave": "sum(sin(2*q[i, 0])*q[i, 1] for i in range(N))"},
    )


MODELS = {
    "slab": slab,
    "rotors": lambda: model("rotor-chain", N=7),
    "heat": lambda: model("anharmonic-chain", N=6),
    "lorenz": lambda: model("lorenz-96", N=5),
    "fluid": lambda: model("wca-fluid", N=5, density=0.35),
    "mean field": mean_field,
}


def records(sde, estimator, scheme, precision="double"):
    if estimator == "windowed":
        weight = {"euler": "plain", "baoab": "score"}.get(scheme, "taylor")
        sampler = Windowed(sde, scheme, weight, precision)
    elif estimator == "path-kernel":
        sampler = PathKernel(sde, scheme).damped_by(2.0, np.arange(1.0, sde.dimension + 1))
    else:
        sampler = FiniteDifference(sde, scheme).pushed_by(0.1)
    schedule = Schedule((0, 35, 100), 5, (1, 3))
    (found,) = sampler.chunks(Runner(1), 0.005, schedule, (1, 2), range(16), lambda r: r)
    # The watch for narrow features sorts the terms of a loop differently from scalar ones.
    return replace(found, states=found.states[:, : sampler._peaks.start])


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "estimator", "scheme"),
    [
        ("rotors", "windowed", "taylor2"),
        pytest.param("rotors", "finite-difference", "heun", marks=pytest.mark.slow),
        pytest.param("lorenz", "windowed", "taylor2", marks=pytest.mark.slow),
        ("lorenz", "path-kernel", "euler"),
        ("heat", "path-kernel", "baoab"),
        ("heat", "finite-difference", "baoab-rescaled"),
        ("fluid", "windowed", "baoab"),
        ("mean field", "windowed", "euler"),
        slow("rotors", "windowed", "euler"),
        slow("rotors", "windowed", "heun"),
        slow("rotors", "path-kernel", "taylor2"),
        slow("rotors", "path-kernel", "heun"),
        slow("heat", "path-kernel", "taylor2"),
        slow("heat", "finite-difference", "taylor2"),
        slow("fluid", "finite-difference", "baoab"),
        slow("fluid", "windowed", "heun"),
        slow("slab", "path-kernel", "heun"),
        slow("mean field", "finite-difference", "heun"),
    ],
)
def test_loops_agree_with_the_written_out_twin(name, estimator, scheme):
    sde = MODELS[name]()
    assert sde.has_arrays
    found, expected = (records(m, estimator, scheme) for m in (sde, sde.written_out()))
    for part in ("states", "sums", "products"):
        np.testing.assert_allclose(getattr(found, part), getattr(expected, part), 1e-8, 1e-9)


def test_single_precision_follows_double():
    sde = MODELS["fluid"]()
    single, double = (records(sde, "windowed", "baoab", p).sums for p in ("single", "double"))
    np.testing.assert_allclose(single, double, atol=1e-2)
    assert not np.array_equal(single, double)


@pytest.mark.parametrize("name", ["rotors", "heat", "mean field"])
def test_the_generator_and_its_change_agree_with_the_twins(name):
    sde = MODELS[name]()
    points, values = sde.sample_points(4), []
    for m in (sde, sde.written_out()):
        (f,), (forcing,) = m.observables.values(), m.forcings
        values.append(m.evaluate([generator(m, f**2), generator(m, f**2, forcing)], points))
    np.testing.assert_allclose(*values, rtol=1e-10)


@pytest.mark.parametrize("estimator", ["clr", "lr", "clr-optimal"])
def test_an_estimate_agrees_with_the_twins(estimator):
    sde, settings = MODELS["rotors"](), {"step": 0.05, "horizon": 2, "samples": 64, "threads": 1}
    found, expected = (
        linresp.estimate(m, estimator=estimator, scheme="euler", **settings).response()
        for m in (pickle.loads(pickle.dumps(sde)), sde.written_out())
    )
    assert found.value == pytest.approx(expected.value, rel=1e-10)


def test_a_method_without_loops_gets_the_model_written_out():
    settings = {"step": 0.05, "horizon": 2, "samples": 64, "weight": "modified", "threads": 1}
    sde = model("rotor-chain", N=5)
    found, expected = (linresp.estimate(m, **settings) for m in (sde, sde.written_out()))
    assert found.response() == expected.response()
    with pytest.raises(linresp.InputError, match="modified weight needs the model written out"):
        linresp.estimate(model("rotor-chain", N=3000), **settings)


def test_code_does_not_grow_and_a_pair_is_visited_once_a_step():
    """The cutoff is too long for lists, which tests/engine/test_lists.py covers."""
    fluids = {n: model("wca-fluid", N=n, cutoff=7) for n in (32, 256)}
    sources = {n: Windowed(fluid, "baoab", "score").kernel.source for n, fluid in fluids.items()}
    assert len(sources[256].text) < 1.01 * len(sources[32].text)
    assert sources[256].array_bytes < 8 * sources[32].array_bytes
    euler = Windowed(fluids[256], "euler", "plain").kernel.source
    assert sources[256].operations < 1.05 * euler.operations < 40 * 256 * 255 / 2


def test_only_a_force_that_jumps_at_its_cutoff_counts_as_jumping():
    smooth, cut = (model("wca-fluid", cutoff=c) for c in ("2^(1/6)", 1.5))
    assert smooth.is_continuous(smooth.drift[1])
    assert not cut.is_continuous(cut.drift[1])
    with pytest.raises(linresp.InputError, match="would miss its jump"):
        PathKernel(cut, "baoab")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "samples", "mobility", "error"), [(32, 512, 0.1249, 4e-4), (108, 128, 0.1327, 2e-4)]
)
def test_the_fluids_mobility_is_that_of_mean_square_displacements(count, samples, mobility, error):
    """The values are from LAMMPS."""
    settings = {"step": 0.005, "horizon": 200, "burn_in": 5, "window": 2, "samples": samples}
    sde = model("wca-fluid", N=count)
    found = linresp.estimate(sde, estimator="windowed", scheme="baoab", **settings).response()
    print(found)
    assert found.stderr < 0.04 * mobility
    assert abs(found.value - mobility) < 3 * np.hypot(found.stderr, error)


@pytest.mark.slow
def test_a_tolerance_waits_for_the_fluid_to_warm_up():
    """From its cold start, the response is still 4% too low between the times 2 and 3."""
    assert linresp.estimate(model("wca-fluid"), tolerance=0.03).settings["burn_in"] > 4


@pytest.mark.slow
def test_a_uniform_force_moves_the_fluid_as_friction_allows(tmp_path):
    text = model("wca-fluid").path.read_text("utf-8").replace("(-1)^i", "1")
    (tmp_path / "uniform.yaml").write_text(text, "utf-8")
    sde = linresp.load_model(tmp_path / "uniform.yaml", {"gamma": 2})
    settings = {"step": 0.005, "horizon": 100, "burn_in": 5, "window": 4, "samples": 256}
    found = linresp.estimate(sde, estimator="windowed", scheme="baoab", **settings).response()
    print(found)
    assert abs(found.value - 1 / 2) < 3 * found.stderr < 0.04


def test_a_function_of_the_inner_index_is_computed_once_for_each_entry():
    def operations(term):
        network = linresp.Model(
            sizes={"N": 40},
            state={"x": "N"},
            parameters={"W": {"shape": ["N", "N"], "fill": 0.01}},
            drift={"x[i]": f"-x[i] + sum(W[i, j]*{term} for j in range(N))"},
            diffusion=1,
            forcings={"push": {"x": 1}},
            observables={"first": "x[0]"},
        )
        return PlainSampler(network, SCHEMES["euler"], "double").operations

    # In the inner loop, tanh would cost about twenty times the product.
    assert operations("tanh(x[j])") < 2 * operations("x[j]")
