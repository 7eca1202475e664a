"""Neighbour lists against the loops over all pairs, on the same noise."""

import functools
import platform
import re

import numpy as np
import pytest
from llvmlite import ir

from linresp import Model
from linresp.engine import Kernel, Runner, Schedule, compiler, neighbours
from linresp.engine.values import POINTER, REALS, Buffer, defining, emit
from linresp.engine.vector import CHUNK, QUAD, transposed
from linresp.estimators.finite_difference import FiniteDifference
from linresp.estimators.path_kernel import PathKernel
from linresp.estimators.windowed import Windowed

KEY, COUNT, STEP = (3, 4), 8, 0.004
HALF = "for i in range(N) for j in range(i)"
SOFT = "where(r2[i, j] < rc^2, 20*(1 - r2[i, j]/rc^2)^3, 0)"


def fluid(pair=SOFT, *, clauses=HALF, count=256, periods=("L", "L", "L"), **keys):
    """A period of None is an open axis."""
    differences = [f"q[i, {a}] - q[j, {a}]" for a in range(len(periods))]
    images = [f"wrap({d}, {L})" if L else d for d, L in zip(differences, periods, strict=True)]
    shape = ["N", len(periods)]
    usual = {
        "sizes": {"N": count},
        "state": {"q": shape, "p": shape},
        "parameters": {"L": (count / 0.5) ** (1 / len(periods)), "T": 1, "rc": 1.1},
        "let": {
            "r2[i, j]": " + ".join(f"({image})^2" for image in images),
            "r[i, j]": "sqrt(r2[i, j])",
            "V": f"sum({pair} {clauses})",
        },
        "periodic": {f"q[i, {a}]": L for a, L in enumerate(periods) if L},
        "drift": {"q[i, a]": "p[i, a]", "p[i, a]": "-diff(V, q[i, a]) - p[i, a]"},
        "diffusion": {"p[i, a]": "sqrt(2*T)"},
        "initial": {"q[i, a]": "L*mod(i*sqrt(2 + a*(a + 1)/2), 1)"},
        "forcings": {"colour": {"p[i, 0]": "(-1)^i"}},
        "observables": {"energy": "V/N"},
    }
    return Model(**usual | keys)


class Twins:
    """One program, with lists and with all pairs."""

    def __init__(self, sampler):
        self.sampler, self.listed = sampler, sampler.kernel
        self.plain = Kernel(self.listed.program, sampler.precision)
        assert self.listed.listing.cutoffs
        assert self.plain.listing is None

    def run(self, kernel, steps=60, offsets=None, **parameters):
        model, values = self.sampler.model, self.sampler.values(STEP)
        symbols = dict(zip(model.parameters, model.parameter_values, strict=True))
        values |= {symbols[name]: value for name, value in parameters.items()}
        schedule = Schedule((steps // 2, steps))
        records = kernel.run(kernel.constants(values), schedule, KEY, range(COUNT), inputs=offsets)
        return np.concatenate([records.states[:, : model.dimension], records.sums], axis=1)

    def check(self, tolerance=1e-9, **settings):
        ours, theirs = (self.run(kernel, **settings) for kernel in (self.listed, self.plain))
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@functools.cache
def usual():
    """Large enough for three cells along each axis."""
    return Twins(Windowed(fluid(count=400), "baoab"))


def offsets(twins, positions=0.0, momenta=0.0):
    """Random changes to the start, of these sizes."""
    size = twins.sampler.model.dimension // 2
    noise = np.random.default_rng(1).standard_normal((2 * size, COUNT))
    return np.repeat([positions, momenta], size)[:, None] * noise


def test_a_liquid():
    usual().check(steps=150, offsets=offsets(usual(), positions=1, momenta=1))


@pytest.mark.parametrize("speed", [30, 3000])
def test_a_hot_gas(speed):
    usual().check(steps=20, offsets=offsets(usual(), momenta=speed), tolerance=1e-8)


def test_a_dense_cluster_outgrows_its_list():
    twins = Twins(Windowed(fluid(count=700), "baoab"))
    start = offsets(twins, positions=0.2)
    places = start[:2100, 0].reshape(-1, 3)
    near = np.linalg.norm(places[:, None] - places, axis=-1) < 1.1
    assert np.tril(near, -1).sum() > 1.2 * neighbours._ROOM * 700
    twins.check(steps=20, offsets=start - twins.sampler.start.middle[:, None], tolerance=1e-7)


@pytest.mark.parametrize("cutoff", [1e-9, -1.5, 4, 1e6])
def test_the_cutoff_need_not_be_the_expected_one(cutoff):
    usual().check(steps=6, rc=cutoff)


def test_far_images_are_as_near_as_any():
    length = usual().sampler.model.parameters["L"]
    usual().check(offsets=length * np.round(offsets(usual(), positions=1e4)), tolerance=1e-6)


@pytest.mark.parametrize("place", [np.nan, np.inf, 1e30])
def test_a_lost_particle_spoils_its_own_trajectory_only(place):
    twins, start = usual(), offsets(usual())
    clean = twins.run(twins.listed, steps=8, offsets=start)
    start[1200 + 7, 2] = place
    spoilt = twins.run(twins.listed, steps=8, offsets=start)
    assert np.isnan(spoilt[-1, :2400, 2]).all()
    np.testing.assert_array_equal(np.delete(spoilt, 2, axis=-1), np.delete(clean, 2, axis=-1))


def test_no_bit_depends_on_threads_shards_or_other_lanes():
    twins = usual()
    values, schedule = twins.sampler.values(4 * STEP), Schedule((40,))

    def ends(threads, *shards):
        runner = Runner(threads)
        chunks = (
            runner.chunks(twins.listed, values, schedule, KEY, s, lambda r: r) for s in shards
        )
        return np.hstack([np.vstack([r.states[0], r.sums[0]]) for part in chunks for r in part])

    whole = ends(1, range(24))
    np.testing.assert_array_equal(ends(2, range(24)), whole)
    np.testing.assert_array_equal(ends(1, range(3), range(3, 14), range(14, 24)), whole)
    # Here a lane's list and skin are left over from the batch before.
    together = twins.listed.run(twins.listed.constants(values), schedule, KEY, range(24))
    np.testing.assert_array_equal(np.vstack([together.states[0], together.sums[0]]), whole)


def test_no_bit_depends_on_the_skin_the_room_or_the_registers(monkeypatch):
    twins = usual()
    monkeypatch.setattr(neighbours, "_FIRST_SKIN", 0.9)
    monkeypatch.setattr(neighbours, "_ROOM", 3)
    monkeypatch.setenv("LINRESP_TARGET", "avx2")
    other = Kernel(twins.listed.program, expected=twins.sampler.model.parameter_values)
    np.testing.assert_array_equal(twins.run(other), twins.run(twins.listed))


def test_single_precision():
    sde = fluid(periods=("L", "1.3*L"))
    Twins(Windowed(sde, "baoab", precision="single")).check(steps=30, tolerance=2e-3)


@pytest.mark.parametrize(
    "periods", [pytest.param((None, None), marks=pytest.mark.slow), ("L", None, "0.8*L")], ids=str
)
def test_boxes(periods):
    twins = Twins(Windowed(fluid(periods=periods, count=300), "baoab"))
    start = offsets(twins, momenta=3)
    # Two particles escape together along an open axis.
    start[[1, 1 + 2 * len(periods)], 0] = 1e30
    twins.check(offsets=start)


@pytest.mark.parametrize(
    ("pair", "clauses"),
    [
        pytest.param(
            "where(r[i, j] > rc, -1, (rc - r[i, j])^2 - 1)",
            "for i in range(N) for j in range(N) if j != i",
            marks=pytest.mark.slow,
        ),
        (
            "(1 + (-1)^(i + j)/2)*max(0, 1 - r[i, j]/(rc*(2 + mod(i, 2) + (j < N/4))/3))^2",
            "for i in range(N - 1) for j in range(i + 1, N)",
        ),
    ],
    ids=["ordered pairs", "species"],
)
def test_ways_to_write_a_potential(pair, clauses):
    Twins(Windowed(fluid(pair, clauses=clauses, periods=("L", "L")), "baoab")).check(steps=40)


def test_a_force_written_as_a_sum_for_each_particle():
    push = "(r2[i, j] < rc^2)*(rc^2 - r2[i, j])*wrap(q[i, a] - q[j, a], L)"
    drift = {"q[i, a]": "p[i, a]", "p[i, a]": f"sum({push} for j in range(N) if j != i) - p[i, a]"}
    Twins(Windowed(fluid(drift=drift), "heun")).check(steps=30)


def test_a_function_of_the_c_library_may_act_on_pairs_and_on_single_particles():
    """The two loops have vectors of different lengths."""
    drift = {"q[i, a]": "p[i, a]", "p[i, a]": "-diff(V, q[i, a]) - atan(p[i, a])"}
    sde = fluid(f"atan({SOFT})^2", periods=("L", "L"), drift=drift)
    Twins(Windowed(sde, "euler")).check(steps=10)


def test_the_copies_of_a_finite_difference_have_their_own_lists():
    Twins(FiniteDifference(fluid(periods=("L", "L")), "baoab").pushed_by(30.0)).check()


def test_tangents():
    Twins(PathKernel(fluid(periods=("L", "L")), "baoab")).check()


def test_all_pairs_stay_where_they_are_faster():
    sampler = usual().sampler
    program, values = sampler.kernel.program, sampler.model.parameter_values
    far = sampler.model.with_parameters({"rc": 4}).parameter_values
    assert not Kernel(program, expected=far).listing
    assert Kernel(program, expected=values).listing


@pytest.mark.slow
def test_cost_and_memory_are_linear_up_to_ten_thousand_particles():
    small, large = usual().listed, Windowed(fluid(count=10_000), "baoab")
    assert large.kernel.source.operations == pytest.approx(25 * small.source.operations, rel=0.1)
    assert large.kernel.source.array_bytes < 25 * small.source.array_bytes
    constants = large.kernel.constants(large.values(STEP))
    records = large.kernel.run(constants, Schedule((30, 31)), KEY, range(2))
    model, states = large.model, records.states[0, :60_000]
    energy = model.evaluate(list(model.observables.values()), states)[0] - large.start.centre[0]
    np.testing.assert_allclose(np.diff(records.sums[:, 0], axis=0)[0], energy, rtol=1e-9)


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("cpu", ["znver4", "skylake-avx512"])
def test_a_transpose_takes_few_shuffles_on_avx512(cpu, bits):
    if platform.machine() != "x86_64":
        pytest.skip("The count is of x86 instructions.")
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [POINTER] * 2), "turn")
    with defining(function) as pointers:
        source, target = (Buffer(pointer, REALS[bits]) for pointer in pointers)
        for k, field in enumerate(transposed([source.get(16 * k, QUAD) for k in range(CHUNK)])):
            target[16 * k] = field
        emit("ret_void")
    text = compiler.assembly(str(function.module), compiler.Target(cpu, ""))
    assert len(re.findall(r"\tvp?(?:perm|shuf|unpck|insert|blend)", text)) <= 12
