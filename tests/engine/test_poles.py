"""A regrouped pair force against the force as it was written."""

import numpy as np
import pytest
from support import model

from linresp import Model
from linresp.engine import Schedule
from linresp.estimators.path_kernel import PathKernel
from linresp.estimators.sampler import PlainSampler
from linresp.methods import SCHEMES

LJ = "4*e*((s/r[i, j])^12 - (s/r[i, j])^6)"
FACTORED = {
    "shifted force": f"where(r[i, j] < 2.5, {LJ} + 0.04*r[i, j], 0)",
    "charges": f"{LJ} + (-1)^(i + j)/r[i, j]",
    "springs": f"{LJ} + (r[i, j] - 1)^2/10",
    "morse": f"{LJ} + (1 - exp(1 - r[i, j]))^2",
    "species": f"{LJ}/sqrt(1 + mod(i, 2) + mod(j, 3)) + r[i, j]/(1 + mod(i, 2))",
}


def cluster(pair, image="wrap(D, 4)", start="1.2*mod(floor(i/3^a), 3)"):
    distance = image.replace("D", "q[i, a] - q[j, a]")
    return Model(
        sizes={"N": 24},
        state={"q": ["N", 3], "p": ["N", 3]},
        parameters={"e": 0.9, "s": 1.02},
        let={
            "r[i, j]": f"sqrt(sum(({distance})^2 for a in range(3)))",
            "V": f"sum({pair} for i in range(N) for j in range(i))",
        },
        drift={"q[i, a]": "p[i, a]", "p[i, a]": "-diff(V, q[i, a]) - p[i, a]"},
        diffusion={"p": 1},
        initial={"q[i, a]": start},
        forcings={"colour": {"p[i, 0]": "(-1)^i"}},
        observables={"energy": "V/N"},
    )


def compare(sde, make):
    """The operations of both kernels, once their runs have been found to agree."""
    samplers, runs = [make(sde), make(sde.altered(regroups=True))], []
    for sampler in samplers:
        kernel = sampler.kernel
        records = kernel.run(
            kernel.constants(sampler.values(0.003)), Schedule((40,)), (1, 2), range(8)
        )
        runs.append(np.concatenate([records.states, records.sums], axis=1))
    assert np.isfinite(runs[0]).all()
    np.testing.assert_allclose(*runs, rtol=1e-9, atol=1e-9)
    return [sampler.kernel.source.operations for sampler in samplers]


def plain(sde):
    return PlainSampler(sde, SCHEMES["baoab"], "double")


@pytest.mark.parametrize("image", ["wrap(D, 4)", pytest.param("D", marks=pytest.mark.slow)])
@pytest.mark.parametrize("pair", FACTORED.values(), ids=FACTORED)
def test_a_force_with_a_pole_and_a_root_is_the_same_for_fewer_operations(pair, image):
    written, regrouped = compare(cluster(pair, image), plain)
    assert regrouped < written


def test_its_tangent_is_the_same_too():
    compare(cluster(FACTORED["springs"], "D"), lambda sde: PathKernel(sde, "baoab"))


def test_a_root_keeps_its_guard_where_the_pole_is_switched_off():
    """All particles start at one point."""
    compare(cluster("r[i, j]^3 + r[i, j] + where(r[i, j] > 0.5, 1/r[i, j]^2, 4)", start="0"), plain)


def test_a_model_as_it_is_read_keeps_the_released_count_of_operations():
    assert plain(model("lj-mobility")).kernel.source.operations == 337556
