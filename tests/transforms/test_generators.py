"""Each transform keeps the generator: L_new f at φ(x) is L_old (f ∘ φ) at x, and so is δL.

f is a random function of the new variables, and φ gives those in terms of the old ones.
"""

import importlib
import inspect
import pkgutil
from typing import NamedTuple

import numpy as np
import pytest
import sympy as sp
from grammar.library import load
from grammar.models import draw
from random_conditions import pick, uniform
from runs.conserved_families import reaction

import linresp
import linresp.transforms
from linresp.expressions.arrays import At
from linresp.expressions.differential import substitution
from linresp.methods.calculus import generator
from linresp.transforms.conservation import reduced, with_moving_start
from linresp.transforms.floors import at_step, floored
from linresp.transforms.perturbation import perturbed, push_symbol
from linresp.transforms.shear import sheared


class Change(NamedTuple):
    old: linresp.Model
    new: linresp.Model
    variables: tuple
    points: np.ndarray


def formula(random, *names):
    """A smooth function that mixes the names."""
    shapes = ["sin({})", "tanh({})", "({})^2/4", "exp(-({})^2)"]
    sums = (" + ".join(f"{uniform(random, -1, 1)}*{name}" for name in names) for _ in range(2))
    return " + ".join(pick(random, *shapes).format(own) for own in sums)


def shear(random):
    keys = {
        "state": ["x", "u"],
        "parameters": {"a": uniform(random, 0.5, 2)},
        "drift": [f"a*({formula(random, 'x', 'u')})", formula(random, "x", "u")],
        "diffusion": [[0, 0], [f"2 + a*({formula(random, 'x', 'u')})", formula(random, "u")]],
        "forcings": {"f": [formula(random, "x", "u"), 1], "a": {"parameter": "a"}},
        "observables": {"theta": formula(random, "x", "u")},
        "initial": ["a", uniform(random, -1, 1)],
    }
    old = linresp.Model(**keys)
    (x, u), offset = old.state, uniform(random, 0.5, 2) * sp.sin(old.state[0]) + old.state[0] ** 3
    return Change(old, sheared(old, 1, offset), (x, u + offset), old.sample_points(6))


def elimination(random):
    keys = reaction(random)[0] | {"forcings": {"k": {"parameter": "k"}}}
    old = linresp.Model(**keys)
    new = reduced(old)
    assert new.dimension == 1
    # The plane of the totals, along which the one reaction moves.
    points = np.array(old.initial)[:, None] + np.outer([1, -1, -1][: old.dimension], range(6))
    return Change(old, new, (old.state[old.state_names.index(*new.state_names)],), points)


def floors(random):
    pole, root = pick(random, "1/x", "1/x^3", "-log(x)"), pick(random, "sqrt(x)", "x^0.7")
    old = linresp.Model(
        state=["x", "y"],
        parameters={"a": uniform(random, 1, 2)},
        drift=[f"a*{pole} - x + {formula(random, 'y')}", formula(random, "x", "y")],
        diffusion=[[root, 0], [formula(random, "x"), "a"]],
        forcings={"a": {"parameter": "a"}},
        observables={"theta": f"{root} + y"},
        initial=[1, 0],
    )
    new, edges = floored(old)
    assert edges
    return Change(old, at_step(new, 1e-4), old.state, random.uniform(0.5, 2, (2, 6)))


def writing_out(random):
    """A drawn model that keeps its loops."""
    while not (old := load(draw(int(random.integers(10**6))).text)).has_arrays or old.shared_noises:
        pass
    new = old.written_out()
    entries = [
        At(x, *place)
        for x, shape in zip(old.state, old.shapes, strict=True)
        for place in np.ndindex(shape)
    ]
    return Change(old, new, tuple(entries), old.sample_points(6))


def random_function(random, model, points):
    """Of up to four variables, each on the scale of its spread."""
    held = random.permutation(model.dimension)[:4]
    scaled = [(model.state[i] - points[i, 0]) / (np.ptp(points[i]) + 1) for i in held]
    a, b = (sp.Add(*(random.normal() * x for x in scaled)) for _ in range(2))
    return sp.sin(a + 1) * sp.exp(b)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [shear, elimination, floors, writing_out])
def test_a_change_of_variables_keeps_the_generator_the_observables_and_the_start(kind, seed):
    random = np.random.default_rng(seed)
    old, new, variables, points = kind(random)
    images = old.evaluate(variables, points)
    f = random_function(random, new, images)
    composed = substitution(dict(zip(new.state, variables, strict=True)))(f)
    for forcing in (None, *old.forcings):

        def applied(model, function, at, forcing=forcing):
            if forcing is None:
                return model.evaluate([generator(model, function)], at)
            return model.evaluate([generator(model, function, forcing)], at)

        assert_close(applied(new, f, images), applied(old, composed, points))
    assert_close(new.observe(images), old.observe(points))
    if old.initial:
        assert_close(new.initial, old.evaluate(variables, np.array(old.initial)))


def slope(function, step=1e-4):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("seed", range(4))
def test_a_push_changes_the_generator_as_its_variation_says(seed):
    random = np.random.default_rng(seed)
    model, _, _, points = shear(random)
    f = random_function(random, model, points)
    for forcing in model.forcings:
        pushed = perturbed(model, {forcing: push_symbol(0)})

        def applied(push, pushed=pushed):
            return pushed.altered({push_symbol(0): push}).evaluate([generator(pushed, f)], points)

        assert_close(applied(0), model.evaluate([generator(model, f)], points))
        expected = model.evaluate([generator(model, f, forcing)], points)
        np.testing.assert_allclose(slope(applied), expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("transform", [reduced, with_moving_start])
def test_a_parameter_in_the_start_changes_the_generator_as_rebuilding_the_model_does(
    transform, seed
):
    """The new variables are those that are kept, or else the distances from the start."""
    random = np.random.default_rng(seed)
    old = linresp.Model(**reaction(random)[0])
    new = transform(old)
    kept = [old.state_names.index(name) for name in new.state_names]
    offsets = np.outer([1, -1, -1][: old.dimension], range(6))
    images = (np.array(old.initial)[:, None] + offsets)[kept]
    f = random_function(random, new, images)

    def applied(change):
        rebuilt = old.with_parameters(M=old.parameters["M"] + change)
        moved = np.subtract(rebuilt.initial, old.initial)
        if transform is reduced:
            # The kept variable stays, and the others take up the change of the totals.
            signs = np.array([1, -1, -1][: old.dimension])
            moved = moved - signs * moved[kept[0]] / signs[kept[0]]
        variables = {x: old.state[i] - moved[i] for x, i in zip(new.state, kept, strict=True)}
        points = (old.initial + moved)[:, None] + offsets
        return rebuilt.evaluate([generator(rebuilt, substitution(variables)(f))], points)

    found = new.evaluate([generator(new, f, "push")], images)
    np.testing.assert_allclose(found, slope(applied, 1e-2), rtol=1e-6, atol=1e-12)


def test_every_transform_is_among_those_above():
    modules = pkgutil.iter_modules(linresp.transforms.__path__, "linresp.transforms.")
    found = {
        function
        for module in modules
        for name, function in vars(importlib.import_module(module.name)).items()
        if inspect.isfunction(function)
        and not name.startswith("_")
        and function.__module__ == module.name
        and "Model" in function.__annotations__["return"]
    }
    assert found == {sheared, reduced, floored, at_step, perturbed, with_moving_start}
