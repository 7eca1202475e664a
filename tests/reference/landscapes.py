"""Random landscapes whose law is known, and their answers by a quadrature of that law.

For any symmetric D(x) and antisymmetric A(x), the drift −(D + A)∇V + T∇·(D + A) with noise √(2TD)
keeps exp(−V/T). Both forcings, a tilt of V and the temperature, leave it in that form.
"""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from linresp.model import Model

TILT, TEMPERATURE = sp.symbols("tilt T")
UNITS = sp.symbols("u v")
STATE = sp.symbols("x y")


@dataclass
class Shape:
    """V in units of order 1, a box that holds its law, and its narrow wells as (centre, width)."""

    potential: sp.Expr
    box: list
    start: list
    narrow: tuple = ()
    periodic: tuple = ()


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def turned(random, vector):
    if len(vector) == 1:
        return list(vector)
    angle = random.uniform(0, np.pi)
    cos, sin = np.cos(angle), np.sin(angle)
    return [cos * vector[0] + sin * vector[1], cos * vector[1] - sin * vector[0]]


def dimple(random, units, centre, width):
    """A Gaussian of unit depth, up to three times as long as it is wide."""
    offsets = turned(random, [u - c for u, c in zip(units, centre, strict=True)])
    widths = [width, width * random.uniform(1, 3)]
    return sp.exp(-sum((offset / w) ** 2 for offset, w in zip(offsets, widths, strict=False)) / 2)


def double_well(random, units):
    """Two uneven wells at any angle, in a valley that may bend."""
    along, *across = turned(random, units)
    potential = random.uniform(3, 38) * (along**2 - 1) ** 2 + random.uniform(-2, 2) * along
    for other in across:
        potential += (
            log_uniform(random, 4, 100) * (other - random.uniform(-0.3, 0.3) * along**2) ** 2
        )
    return Shape(potential, [(-5.5, 5.5)] * len(units), list(random.uniform(-1, 1, len(units))))


def binding_site(random, units):
    """A narrow well up to 40 kT up the side of a wide one, deep enough to compete with it."""
    d, height = len(units), random.uniform(4, 40)
    direction = random.normal(size=d)
    centre = np.sqrt(2 * height) * direction / np.linalg.norm(direction)
    width = log_uniform(random, 1e-5 if d == 1 else 3e-3, 0.2)
    depth = min(height - d * np.log(width / 5) + random.uniform(-4, 2), 40)
    potential = sum(u**2 for u in units) / 2 - depth * dimple(random, units, centre, width)
    return Shape(potential, [(-13, 13)] * d, [0] * d, ((centre, width),))


def several_wells(random, units):
    """Three or four wells of about the same depth in a quartic bowl, as in Müller and Brown's."""
    d, count, depth = len(units), random.integers(3, 5), random.uniform(6, 36)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.4, count)) / count
    centres = np.c_[np.cos(angles), np.sin(angles)] if d == 2 else angles[:, None] / 2 - 1.3
    potential, narrow = sum(u**2 for u in units) ** 2, []
    for centre in centres:
        narrow.append((centre, log_uniform(random, 0.05, 0.2)))
        potential -= (depth + random.uniform(-2, 2)) * dimple(random, units, *narrow[-1])
    return Shape(potential, [(-3.5, 3.5)] * d, list(centres[0]), tuple(narrow))


def corrugated(random, units):
    """Two or three wells round a circle, which a second angle or a spring may follow."""
    angle, *others = units
    potential = random.uniform(2, 18) * sp.cos(
        int(random.integers(2, 4)) * angle + random.uniform(0, 6)
    )
    potential += random.uniform(0, 2) * sp.sin(angle)
    box, periodic = [(0, 2 * np.pi)], (0,)
    for other in others:
        if random.random() < 0.5:
            potential += random.uniform(1, 12) * sp.cos(
                other - int(random.integers(0, 2)) * angle + 1
            )
            box, periodic = box * 2, (0, 1)
        else:
            potential += random.uniform(2, 10) * (other - random.uniform(0, 1) * sp.sin(angle)) ** 2
            box.append((-7.5, 7.5))
    return Shape(potential, box, [1] * len(units), periodic=periodic)


SHAPES = [double_well, binding_site, several_wells, corrugated]


def noise_matrix(random, shape, units):
    """σ/√(2T): constant, varying with the state, or correlated."""
    d, kind = len(units), random.integers(3)
    root = sp.diag(*(log_uniform(random, 0.6, 1.6) for _ in units))
    if kind == 1:
        waves = [sp.sin(units[random.integers(d)] + random.uniform(0, 6)) for _ in units]
        return root * sp.diag(*(1 + random.uniform(0.1, 0.4) * wave for wave in waves))
    if kind == 2 and d == 2 and not shape.periodic:
        root[1, 0] = random.uniform(-1, 1)
    return root


def rule(box, narrow, axis, points):
    """Composite Gauss nodes and weights along one axis, crowded at the narrow wells."""
    edges = np.linspace(*box[axis], 81)
    for centre, width in narrow:
        edges = np.union1d(edges, centre[axis] + width * np.sinh(np.linspace(-4.5, 4.5, 37)) / 3)
    nodes, weights = np.polynomial.legendre.leggauss(points)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def averages(shape, units, observables, scores, points):
    """The means, and beside them the covariances with each score."""
    rules = [rule(shape.box, shape.narrow, axis, points) for axis in range(len(units))]
    mesh = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij", sparse=True)
    energy, *values = sp.lambdify(units, [shape.potential, *observables, *scores], cse=True)(*mesh)
    masses = np.exp(energy.min() - energy) * np.prod(
        np.meshgrid(*(w for _, w in rules), indexing="ij"), 0
    )
    masses /= masses.sum()
    means = [np.sum(masses * value) for value in values]
    centred = [value - mean for value, mean in zip(values, means, strict=True)]
    count = len(observables)
    return np.array(
        [
            [means[i], *(np.sum(masses * centred[i] * s) for s in centred[count:])]
            for i in range(count)
        ]
    )


def landscape(seed):
    """A model, its [observable, mean and responses], and the error of those."""
    random = np.random.default_rng(seed)
    d = 1 if seed % 4 == 0 else 2
    units, state = UNITS[:d], STATE[:d]
    shape = SHAPES[seed // 4 % len(SHAPES)](random, units)
    bounded = [sp.sin(u) if i in shape.periodic else u for i, u in enumerate(units)]
    observables = [bounded[0], sp.cos(units[-1] + 1) + bounded[0] * bounded[-1]]
    push = sum(random.normal() * u for u in bounded)

    root = noise_matrix(random, shape, units)
    mobility = root * root.T
    if d == 2 and random.random() < 0.6:
        swirl = random.uniform(-2, 2) * (1 + random.choice([0, 0.5]) * sp.cos(units[0] + 2))
        mobility += sp.Matrix([[0, swirl], [-swirl, 0]])
    energy = shape.potential - TILT * push
    drift = [
        sum(TEMPERATURE * m.diff(u) - m * energy.diff(u) for m, u in zip(row, units, strict=True))
        for row in mobility.tolist()
    ]

    # The user's variables have units, and an origin, of their own.
    plain = random.random() < 0.4
    scales = [1.0 if plain else log_uniform(random, 1e-9, 1e4) for _ in units]
    rate = 1.0 if plain else log_uniform(random, 1e-4, 1e6)
    offsets = [0.0 if plain or i in shape.periodic else random.uniform(-50, 50) for i in range(d)]
    change = {u: x / s - c for u, x, s, c in zip(units, state, scales, offsets, strict=True)}
    model = Model(
        list(state),
        [rate * s * b.xreplace(change) for s, b in zip(scales, drift, strict=True)],
        (sp.diag(*scales) * root * sp.sqrt(2 * rate * TEMPERATURE)).xreplace(change).tolist(),
        {"tilt": {"parameter": "tilt"}, "heat": {"parameter": "T"}},
        {f"o{i}": theta.xreplace(change) for i, theta in enumerate(observables)},
        parameters={"tilt": 0, "T": 1},
        periodic={state[i]: 2 * np.pi * scales[i] for i in shape.periodic} or None,
        initial=[s * (u + c) for s, u, c in zip(scales, shape.start, offsets, strict=True)],
    )
    coarse, fine = (
        averages(shape, units, observables, [push, shape.potential], n) for n in (10, 13)
    )
    return model, fine, np.abs(fine - coarse) + 1e-14 * np.abs(fine).max()
