"""On the same noise, the kernel of a random array model does what NumPy does with its text."""

import functools

import numpy as np
import pytest
from kernels import draws
from plain_model import PlainModel
from twins.array_models import KNOWN, twin_of
from twins.plain_steps import STEPS

import linresp
from linresp.engine import Kernel, Schedule
from linresp.estimators.chains import ProgramBuilder
from linresp.estimators.sampler import PlainSampler
from linresp.methods import build_step

QUICK, ALL = 2, 120
CASES = [
    *KNOWN,
    *range(QUICK),
    *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(QUICK, ALL)),
]
#: Long enough to get from a distant start to the conditions on the state.
STEP, LENGTH, PATHS, KEY = 0.1, 80, range(8), (1, 2)
EVERY_STEP = Schedule(tuple(range(LENGTH + 1)))


@functools.lru_cache(maxsize=1)
def built(case):
    twin = twin_of(case)
    model = linresp.Model(**twin.keys)
    assert model.has_arrays
    return twin, model, PlainModel(twin.keys), PlainSampler(model, "euler", "double")


def run(kernel, sampler, schedule=EVERY_STEP, paths=PATHS):
    return kernel.run(kernel.constants(sampler.values(STEP)), schedule, KEY, paths)


def flat(records):
    """(step, row, trajectory) → (row, step and trajectory)."""
    return np.concatenate(list(records), axis=1)


@functools.cache
def stream(normals, uniforms):
    return flat(draws(PATHS, LENGTH, normals=normals, key=KEY, uniforms=uniforms))


def normals_of(program, plain):
    """Each variable's normals. Each that the kernel draws has a row of the stream to itself.

    The others get noise that the kernel cannot know, so it agrees only if they do not matter.
    """
    normals = np.random.default_rng(0).standard_normal((plain.dimension, LENGTH * len(PATHS)))
    # Only the last array has noise.
    count = plain.dimension // len(plain.shapes)
    drawn = [plain.dimension - count + k for k in range(count) if k not in program.silent]
    if drawn:
        normals[drawn] = stream(len(drawn), program.uniforms)
    return normals


@pytest.mark.parametrize("case", CASES)
def test_every_step_and_observable_agrees_with_numpy(case):
    twin, model, plain, euler = built(case)
    for scheme, advance in STEPS.items():
        try:
            sampler = euler if scheme == "euler" else PlainSampler(model, scheme, "double")
        except linresp.InputError:
            if scheme in twin.schemes:
                raise
            continue
        records = run(sampler.kernel, sampler)
        states = records.states[:, : plain.dimension]
        before, normals = flat(states[:-1]), normals_of(sampler.kernel.program, plain)
        np.testing.assert_allclose(states[0, :, 0], plain.start())
        expected = advance(plain, twin.friction, before, STEP, normals)
        atol = 1e-7 if scheme == "taylor2" else 1e-10
        np.testing.assert_allclose(flat(states[1:]), expected, 0, atol, False, scheme)
        centre = sampler.start.centre[:, None]
        seen = flat(np.diff(records.sums[:, : len(centre)], axis=0)) + centre
        np.testing.assert_allclose(seen, plain.observables(before), 0, 1e-7, False, scheme)


@pytest.mark.parametrize("case", CASES)
def test_the_noises_that_matter_are_standard_and_independent(case):
    """The first step's covariance is the identity, to 6 standard errors, which is under 0.14."""
    _, _, plain, sampler = built(case)
    count, start = 4096, plain.start()[:, None]
    sigma = plain.noise(start)
    loud = sigma[:, 0] != 0
    assert loud.sum() >= 5
    after = run(sampler.kernel, sampler, Schedule((1,)), range(count)).states[0, : len(start)]
    normals = (after - start - STEP * plain.drift(start))[loud] / (np.sqrt(STEP) * sigma[loud])
    identity = np.eye(len(normals))
    errors = (normals @ normals.T / count - identity) / np.sqrt((1 + identity) / count)
    assert np.abs(errors).max() < 6


@pytest.mark.parametrize("case", CASES)
def test_the_weight_agrees_with_numpy_or_is_rightly_refused(case):
    """It is U·ΔW with σU = F, and there is none if the forcing moves σ or acts where σ = 0."""
    twin, model, plain, sampler = built(case)
    # Off the paths, on which a site without noise may never leave a zero of F.
    states = 0.1 + flat(run(sampler.kernel, sampler).states[:-1, : plain.dimension])
    # The drift is linear in each parameter that is varied.
    pushed = PlainModel(twin.keys, push=1.0)
    sigma, force = plain.noise(states), pushed.drift(states) - plain.drift(states)
    if np.any(pushed.noise(states) != sigma) or np.any(force[sigma == 0]):
        with pytest.raises(linresp.InputError):
            build_step(model, "euler", ["plain"])
        return
    step, builder = build_step(model, "euler", ["plain"]), ProgramBuilder(model)
    builder.add_chain(step)
    builder.add_sums([weight.increment for weight in step.weights["plain"]])
    kernel = Kernel(builder.build())
    records = run(kernel, sampler)
    states = flat(records.states[:-1])
    sigma, force = plain.noise(states), pushed.drift(states) - plain.drift(states)
    field = np.divide(force, sigma, out=np.zeros_like(force), where=sigma != 0)
    expected = np.sqrt(STEP) * np.sum(field * normals_of(kernel.program, plain), axis=0)
    assert np.any(expected)
    np.testing.assert_allclose(flat(np.diff(records.sums, axis=0))[0], expected, 0, 1e-9, False)
