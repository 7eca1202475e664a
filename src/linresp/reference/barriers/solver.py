"""Raise the elements' degree until the answers agree, and report them with their errors."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.reference.barriers.galerkin import Galerkin, Integrand
from linresp.reference.barriers.mesh import basis_of, find_mesh
from linresp.reference.barriers.survey import Survey
from linresp.reference.grid import Array, FourierAxis, FourierGrid, over_rules, zeroed
from linresp.reference.landmarks import Landmarks, scattered
from linresp.reference.refinement import TOLERANCE, UnsolvedError
from linresp.reference.result import (
    Quantity,
    Stationary,
    compare,
    explicit_means,
    fast_response,
    spread,
    stationary_from,
)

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
#: The survey's masses outside the mesh, and the LU's own measure of rounding, may be this far out.
_ROUGHLY = 10.0
#: The returned density has this many nodes to the narrowest element, within these limits.
_DENSITY_NODES, _LEAST_DENSITY_SIZE, _MOST_DENSITY_NODES = 6, 64, 150_000


class _Answers:
    """The integrals under the law at one degree."""

    def __init__(self, law: Galerkin, integrands: Callable[[sp.Expr, str], Integrand]) -> None:
        self.law, self._integrands, self._model = law, integrands, law.mesh.plane.model
        self._states = law.mesh.plane.states(law.points).reshape(2, -1)
        self._masses = (law.density * law.weights).ravel()

    def _outside(self, functions: Sequence[sp.Expr], means: Array) -> Array:
        """An estimate of each ∫|f − μf|p over what the mesh leaves out."""
        law, survey = self.law, self.law.mesh.survey
        # Each node on the cut stands for a strip as wide as its element.
        strips = np.abs(law.density * law.weights)[law.on_cut] / law.basis.weights[0] ** 0.5
        beyond = law.mesh.locate(survey.volumes.points)[0] < 0
        points = np.c_[law.points[:, law.on_cut], survey.volumes.points[:, beyond]]
        values = zeroed(law.mesh.plane.evaluate(functions, points))
        return np.abs(values - means[:, None]) @ np.r_[strips, _ROUGHLY * survey.masses[beyond]]

    def _loads(self, functions: Sequence[sp.Expr], what: str) -> tuple[Array, Quantity]:
        """The functions' loads [rule, function, element, node], and their means on the mesh."""
        parts = (self._integrands(f, what).loads(self.law.basis) for f in functions)
        loads = np.stack(np.broadcast_arrays(*parts), axis=1)
        size = spread(self._model, functions, self._states, self._masses)
        return loads, Quantity(*over_rules(np.tensordot(loads, self.law.density)), size)

    def average(self, functions: Sequence[sp.Expr], what: str) -> Quantity:
        """The means of some functions."""
        mean = self._loads(functions, what)[1]
        return replace(mean, error=mean.error + self._outside(functions, mean.value))

    def quantities(self) -> tuple[dict[str, Quantity], float]:
        """The answers, and the relative error that the cut and rounding add to all."""
        law, model, level = self.law, self._model, self.law.mesh.survey.level
        observables = list(model.observables.values())
        loads, mean = self._loads(observables, "the observables")
        loads -= np.tensordot(loads, law.density)[..., None, None] * law.weights
        sums, variances = law.responses(np.concatenate(loads))
        responses, sizes = sums.reshape(2, *loads.shape[:2], -1)
        response, response_error = over_rules(responses)
        variance, variance_error = over_rules(variances.reshape(loads.shape[:2]))
        fast = fast_response(model, self._states, self._masses)
        # What is constant on the mesh, such as the indicator of a far tail, may vary beyond it.
        outside = self._outside(observables, mean.value)
        far = np.ma.masked_invalid(model.evaluate(observables, scattered(model, 256, 1e-12, 1e12)))
        unseen = np.where(mean.scale + outside > 0, 0, far.ptp(axis=1).filled(0) * np.exp(-level))
        response_error += level * np.outer(unseen, fast)
        quantities = {
            "mean": replace(mean, error=mean.error + unseen),
            "response": Quantity(response, response_error, sizes[0] + np.outer(mean.scale, fast)),
            "variance": Quantity(variance, variance_error, np.abs(variance), optional=True),
            **explicit_means(model, self.average),
        }
        # In the tails a forcing changes the law by more, about in proportion to the depth.
        tails = level * np.max(outside / (mean.scale + 1e-300))
        return quantities, float(tails + law.misplaced() + _ROUGHLY * law.rounding)


def _density(law: Galerkin) -> tuple[tuple[Array, ...], Array]:
    """The density on a uniform grid in the model's own variables."""
    mesh, plane = law.mesh, law.mesh.plane
    states = np.tensordot(plane.basis, mesh.points(np.array([0.0, 1.0])), 1).reshape(2, -1)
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
        density[part] = (across[:, None] @ squares[elements[part]] @ along[:, :, None]).ravel()
    density /= abs(np.linalg.det(plane.basis))
    return tuple(axis.nodes for axis in grid.axes), density.reshape(grid.shape)


def _believed(changes: list[float], degrees: list[int]) -> float:
    """The relative change that an error is built on, from those between all degrees so far."""
    # The first change has only the answer's own size to be compared with.
    earlier, change = [1.0, *changes][-2:]
    earlier_step, step = np.diff(degrees, prepend=degrees[0] - 2)[-2:]
    # If the changes fall slowly, as at a corner, all the later ones add up.
    fall = min(change / (earlier + 1e-300), _SLOWEST_FALL)
    tail = change * max(2 / step, fall / (1 - fall))
    return float(max(tail, min(earlier, 1) * _FASTEST_FALL**earlier_step))


def solve_by_elements(survey: Survey, landmarks: Landmarks) -> Stationary:
    """Solve on the surveyed region. An UnsolvedError says why there is no answer."""
    mesh = find_mesh(survey, landmarks)
    integrands = functools.cache(functools.partial(Integrand, mesh))
    highest = math.isqrt(_MOST_NODES // mesh.size)
    previous, believed, box = None, np.inf, np.inf
    degrees, changes = [], []
    for degree in sorted({min(wanted, highest) for wanted in _DEGREES}):
        try:
            law = Galerkin(mesh, basis_of(degree))
        except UnsolvedError:
            # Too low a degree may make a slow rate negative.
            if degree > _DEGREES[1]:
                raise
            continue
        degrees.append(degree)
        answers = _Answers(law, integrands)
        last_box, (found, box) = box, answers.quantities()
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
    return stationary_from(mesh.plane.model, settled, answers.average, *_density(law))
