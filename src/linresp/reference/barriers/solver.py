"""Raise the elements' degree until the answers agree, and report them with their errors."""

from __future__ import annotations

import math

import numpy as np

from linresp.reference.barriers.galerkin import Galerkin
from linresp.reference.barriers.mesh import basis_of, find_mesh
from linresp.reference.barriers.survey import Survey
from linresp.reference.grid import FourierAxis, FourierGrid
from linresp.reference.landmarks import Landmarks
from linresp.reference.numerics import Array
from linresp.reference.refinement import TOLERANCE
from linresp.reference.result import Stationary, UnsolvedError, compare, stationary_from

_DEGREES = (6, 8, 10, 11, 12, 14, 16)
#: A larger grid would take many seconds, and hundreds of megabytes.
_MOST_NODES = 320_000
#: Up to each number of nodes, the change at which another degree is not worth its time.
_AIMS = ((12_000, TOLERANCE), (70_000, 1e-7), (_MOST_NODES, 1e-5))
#: The most relative error that is returned. It is loose, since at a barrier sampling is no resort.
_ACCEPTABLE = 1e-3
#: Two degrees may agree by chance, so an error is taken to fall by no more than this a degree.
_FASTEST_FALL = 0.05
#: Changes that fall more slowly than this from one degree to the next are rounding.
_SLOWEST_FALL = 0.9
#: The returned density has this many nodes to the narrowest element, within these limits.
_DENSITY_NODES, _LEAST_DENSITY_SIZE, _MOST_DENSITY_NODES = 6, 64, 150_000


def _density(law: Galerkin) -> tuple[FourierGrid, Array]:
    """The density on a uniform grid in the model's own variables."""
    mesh, plane, states = law.mesh, law.mesh.plane, law.states
    periodic = list(map(bool, plane.model.periods))
    lower, upper = np.where(periodic, plane.bounds, [states.min(axis=1), states.max(axis=1)])
    sizes = _DENSITY_NODES * (upper - lower) / (np.abs(plane.basis) @ mesh.widths.min(axis=1))
    sizes = sizes.clip(_LEAST_DENSITY_SIZE, _MOST_DENSITY_NODES / _LEAST_DENSITY_SIZE)
    sizes /= max(1, np.sqrt(sizes.prod() / _MOST_DENSITY_NODES))
    grid = FourierGrid(tuple(map(FourierAxis, lower, upper - lower, map(int, sizes), periodic)))
    elements, places = mesh.locate(plane.coordinates(grid.points))
    squares = law.density.reshape(mesh.size, law.basis.degree + 1, -1)
    density = np.zeros(grid.size)
    for part in np.array_split(np.flatnonzero(elements >= 0), grid.size // 4096 + 1):
        across, along = map(law.basis.at, places[:, part])
        density[part] = np.einsum("pi,pij,pj->p", across, squares[elements[part]], along)
    return grid, density / abs(np.linalg.det(plane.basis))


def _believed(changes: list[float], degrees: list[int]) -> float:
    """The relative change that an error is built on, from those between all degrees so far."""
    earlier, change = changes[-2:]
    earlier_step, step = np.diff(degrees, prepend=degrees[0] - 2)[-2:]
    # If the changes fall slowly, as at a corner, all the later ones add up.
    fall = min(change / (earlier + 1e-300), _SLOWEST_FALL)
    tail = change * max(2 / step, fall / (1 - fall))
    return max(tail, min(earlier, 1) * _FASTEST_FALL**earlier_step)


def solve_by_elements(survey: Survey, landmarks: Landmarks) -> Stationary:
    """Solve on the surveyed region. An UnsolvedError says why there is no answer."""
    mesh = find_mesh(survey, landmarks)
    highest = math.isqrt(_MOST_NODES // mesh.size)
    previous, believed, box = None, np.inf, np.inf
    # The first change has only the answer's own size to be compared with.
    degrees, changes = [], [1.0]
    for degree in sorted({min(wanted, highest) for wanted in _DEGREES}):
        try:
            law = Galerkin(mesh, basis_of(degree))
        except UnsolvedError:
            # Too low a degree may make a slow rate negative.
            if degree > _DEGREES[1]:
                raise
            continue
        degrees.append(degree)
        last_box, (found, box) = box, law.quantities()
        if previous is not None:
            changes.append(compare(found, previous, 0)[1])
            believed = _believed(changes, degrees)
            settled = compare(found, previous, box, believed)[0]
            aim = next(aim for most, aim in _AIMS if mesh.size * degree**2 <= most)
            # Ripples on the cut die away with the degree, and true mass there does not.
            rippled = 10 * aim < box < last_box / 2
            if believed < max(aim, min(box, _ACCEPTABLE) / 10) and not rippled:
                break
        previous = found
    if not believed < _ACCEPTABLE:
        raise UnsolvedError("the highest degrees that fit still disagree")
    if not box < _ACCEPTABLE:
        raise UnsolvedError("mass reaches the border of the grid")
    return stationary_from(law.model, settled, law.average, *_density(law))
