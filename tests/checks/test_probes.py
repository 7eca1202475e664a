"""The pilots wait for all motion that the response can see, and for no other."""

import math

import pytest

import linresp
from linresp import Model


def chain(force="0", forcing="r[i, 1]", **keys):
    """Beads with inertia. A shear flow changes the centre's momentum, which no bond feels."""
    return Model(
        sizes={"N": 8},
        state={"r": ["N", 2], "p": ["N", 2]},
        let={"V": "sum((r[i+1, a] - r[i, a])^2 for i in range(N - 1) for a in range(2))/2"},
        drift={"r": "p", "p[i, a]": f"-diff(V, r[i, a]) - p[i, a] + {force}"},
        diffusion={"p": "sqrt(2)"},
        forcings={"flow": {"p[i, 0]": forcing}},
        observables={"o": "sum((r[i+1, 0] - r[i, 0])*(r[i+1, 1] - r[i, 1]) for i in range(N - 1))"},
        **keys,
    )


def wait(sde, step=0.1, scheme="baoab"):
    """The burn-in that the pilots choose. It is the horizon if they see no end to the wait."""
    settings = {"step": step, "scheme": scheme, "horizon": 1000, "samples": 8, "window": step}
    return linresp.estimate(sde, estimator="windowed", **settings).settings["burn_in"]


def test_a_free_centre_of_mass_is_left_out():
    assert wait(chain()) < 100


def test_also_among_scalars():
    drift = ["x2 - x1", "y2 - y1", "x1 - x2", "y1 - y2"]
    forcings, stress = {"flow": ["y1", 0, "y2", 0]}, {"o": "(x1 - x2)*(y1 - y2)"}
    assert wait(Model(["x1", "y1", "x2", "y2"], drift, 1, forcings, stress), scheme="euler") < 10


@pytest.mark.parametrize(
    "keys",
    [
        {"force": "-r[i, a]/10000"},
        pytest.param(
            {"force": "-max(r[i, a] - 50, 0) - min(r[i, a] + 50, 0)"}, marks=pytest.mark.slow
        ),
        pytest.param({"reflecting": {"r": [-50, 50]}}, marks=pytest.mark.slow),
        {"forcing": "(i == 0)*r[i, 1]"},
    ],
    ids=["a weak trap", "far soft walls", "far walls", "a push that it turns into a stretch"],
)
def test_a_centre_of_mass_that_matters_is_waited_for(keys):
    assert wait(chain(**keys)) >= 1000


def fluid(count, spacing, push):
    """Soft particles on a ring, which pass through each other with a diffusivity of about 1."""
    return Model(
        sizes={"N": count},
        state={"q": "N", "p": "N"},
        let={
            "L": count * spacing,
            "V": "sum(2*max(0, 1 - wrap(q[i] - q[j], L)^2)^3 for i in range(N) for j in range(i))",
        },
        periodic={"q": "L"},
        drift={"q[i]": "p[i]", "p[i]": "-diff(V, q[i]) - p[i]"},
        diffusion={"p": "sqrt(2)"},
        initial={"q": "lattice"},
        forcings={"f": {"p[i]": push}},
        observables={"current": f"sum(p[i]*{push} for i in range(N))/N"},
    )


@pytest.mark.slow
def test_a_fluids_labels_are_left_out_but_its_species_are_not():
    """Pressure evens out the density, long before a particle has diffused round the ring."""
    wave, time = "sin(2*pi*q[i]/L)", (16 / (2 * math.pi)) ** 2
    alike, unlike = (wait(fluid(32, 0.5, push), 0.05) for push in (wave, f"(-1)^i*{wave}"))
    assert alike < 4 * time < unlike


@pytest.mark.slow
def test_a_lattice_must_melt_and_only_unlike_particles_must_also_change_their_neighbours():
    """The momenta relax in a time of 1. The lattice takes 4, and a wave of 4 spacings takes 64."""
    settings = {"tolerance": 0.3, "estimator": "windowed", "controls": "none"}
    results = (linresp.estimate(fluid(16, 4 * math.pi, push), **settings) for push in (1, "(-1)^i"))
    alike, unlike = (result.settings["burn_in"] for result in results)
    assert 4 * 4 < alike < unlike / 2
