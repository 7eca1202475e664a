"""The probes leave out motion that the response cannot see, and nothing else."""

import numpy as np
import pytest
from support import gallery, model

from linresp import Model
from linresp.checks.ensemble import Probes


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


def sees(probes, sde, change):
    states = np.random.default_rng(0).uniform(0.5, 2, (sde.dimension, 5))
    return not np.allclose(probes(sde)(change(states)), probes(sde)(states))


def lifted(states):
    """With 3 added to every bead's second coordinate."""
    return states + 3 * np.isin(np.arange(len(states)), range(1, 16, 2))[:, None]


def test_a_free_centre_of_mass_is_left_out():
    assert not sees(Probes, chain(), lifted)


def test_also_among_scalars():
    drift = ["x2 - x1", "y2 - y1", "x1 - x2", "y1 - y2"]
    forcings, stress = {"flow": ["y1", 0, "y2", 0]}, {"o": "(x1 - x2)*(y1 - y2)"}
    assert not sees(Probes, Model(["x1", "y1", "x2", "y2"], drift, 1, forcings, stress), lifted)


@pytest.mark.parametrize(
    "keys",
    [
        {"force": "-r[i, a]/10000"},
        {"force": "-max(r[i, a] - 50, 0) - min(r[i, a] + 50, 0)"},
        {"reflecting": {"r": [-50, 50]}},
        {"forcing": "(i == 0)*r[i, 1]"},
    ],
    ids=["a weak trap", "far soft walls", "far walls", "a push that it turns into a stretch"],
)
def test_a_centre_of_mass_that_matters_is_kept(keys):
    assert sees(Probes, chain(**keys), lifted)


def swapped(first, second):
    def change(states):
        particles = states.reshape(2, 32, 3, -1).copy()
        particles[:, [first, second]] = particles[:, [second, first]]
        return particles.reshape(states.shape)

    return change


def without_melting(sde):
    return lambda states: Probes(sde)(states)[:-1]


def test_a_fluids_labels_are_left_out_but_its_species_are_not():
    assert not sees(without_melting, gallery("wca-shear"), swapped(0, 1))
    assert not sees(without_melting, model("wca-fluid"), swapped(0, 2))
    assert sees(without_melting, model("wca-fluid"), swapped(0, 1))


def test_a_fluids_last_probe_shows_whether_the_lattice_has_melted():
    fluid = model("wca-fluid")
    lattice = np.array(fluid.initial)[:, None]
    gas = np.random.default_rng(0).uniform(0, fluid.periods[0], (fluid.dimension, 50))
    assert Probes(fluid)(lattice)[-1] == pytest.approx(1)
    assert abs(Probes(fluid)(gas)[-1].mean()) < 0.1


def test_only_unlike_particles_must_also_change_their_neighbours():
    fluid, generator = model("lj-mobility"), np.random.default_rng(0)
    probes, lattice = Probes(fluid).until_mixed(), np.array(fluid.initial)[:, None]
    rattled, moved = (lattice + generator.normal(0, s, (len(lattice), 50)) for s in (0.5, 2.5))
    unmelted, unmixed = probes(rattled)[-2:].mean(axis=1)
    assert unmelted < 0.1 < 0.8 < unmixed
    assert np.ptp(probes(moved)[-1]) == 0
    assert probes(lattice + 2.0)[-1] == pytest.approx(1)
    alike = Probes(model("lj-liquid"))
    assert len(alike.until_mixed()(lattice)) == len(alike(lattice))
