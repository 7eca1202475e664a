"""The Fokker–Planck equation of a small model: which grid takes it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError, RunError
from linresp.methods.euler import girsanov_field
from linresp.model import Model
from linresp.model.sde import MOVES_A_WALL
from linresp.model.variation import SWITCHES_ON_NOISE
from linresp.reference.barriers import Plane, find_survey, solve_by_elements
from linresp.reference.collocation import MOST_NODES, solve_by_collocation
from linresp.reference.grid import Axis, Grid, coefficient_entries
from linresp.reference.landmarks import (
    Equilibria,
    Landmarks,
    find_equilibria,
    find_landmarks,
    wrapped,
)
from linresp.reference.projection import split_constant
from linresp.reference.quadrature import has_positive_noise, solve_by_quadrature
from linresp.reference.refinement import UnsolvedError
from linresp.reference.result import Stationary

#: A well whose density is this many powers of e below the peak holds less than a grid's cut.
_NEGLIGIBLE = 23.0
#: The nodes to the width of a feature that a grid cannot miss.
_RESOLVED = 2.0
#: Shares of the way from one well to another, crowded at the second, which may be narrow.
_WAY = 1 - np.r_[np.geomspace(1, 1e-9, 8000), 0]

WALLS_NEED = (
    "With walls, the reference solver needs one or two variables, each with a noise of its own; "
    "use `linresp estimate`."
)
#: Nodes along each period, with which a torus is scanned for barriers.
_SCAN = 48
#: In kT. Below the first barrier collocation keeps its digits, and past the second it has too few.
_LOW_BARRIER, _HIGH_BARRIER = 10.0, 22.0
#: Where b/D is this many times the slope of the law, elements are slower than collocation.
_FAST_FLOW = 6.0


def require_wells_seen(
    model: Model, landmarks: Landmarks, equilibria: Equilibria, result: Stationary
) -> None:
    """Refuse if a well that may hold mass lies outside the grid, or between its nodes.

    Its depth comes from ∇log p = −C⁻¹J⁻¹b, with the covariance and the Jacobian of the main well.
    That is exact for a particle in a potential, with or without inertia, and else a guess.
    """
    wells, unseen = equilibria.points, np.zeros_like(equilibria.stable)
    for i, axis in enumerate(result.axes):
        spacing = axis[1] - axis[0]
        # Without a narrow feature, even a sharp well has slopes that the nodes feel.
        if np.any(landmarks.widths[i] < _RESOLVED * spacing):
            unseen |= equilibria.deviations[i] < spacing / _RESOLVED
        if model.periods[i] is None:
            unseen |= (wells[i] < axis[0]) | (wells[i] > axis[-1])
    seen = np.flatnonzero(equilibria.stable & ~unseen)
    cells = [np.searchsorted(a[:-1], row) for a, row in zip(result.axes, wells, strict=True)]
    for well in wells.T[equilibria.stable & unseen]:
        if seen.size:
            main = seen[result.density[tuple(cells)][seen].argmax()]
            gap = well - wells[:, main]
            drift = model.evaluate(
                model.drift, wrapped(model, wells[:, [main]] + np.outer(gap, _WAY))
            )
            pull = np.linalg.solve((equilibria.jacobians @ equilibria.covariances)[main], drift)
            # Past a point where the drift is undefined, the well is out of reach.
            if not np.trapezoid(gap @ pull, _WAY) < _NEGLIGIBLE:
                continue
        place = zip(model.state_names, well, strict=True)
        raise RunError(
            f"The drift has a well at {', '.join(f'{name} = {x:.4g}' for name, x in place)}, which "
            "is too narrow or too remote for the reference solver's grid; use `linresp estimate`."
        )


def _is_gentle_torus(model: Model, landmarks: Landmarks) -> bool:
    """Whether no feature is narrow, and no line along an axis climbs a barrier."""
    if None in model.periods:
        return False
    grid = Grid(tuple(Axis(0.0, period or 0.0, _SCAN, periodic=False) for period in model.periods))
    spacings = grid.spacings[:, None]
    rises = (Plane(model, np.eye(2)).slopes(grid.points) * spacings).reshape(2, *grid.shape)
    # A tilt is no barrier, since the process goes round the other way.
    climbs = [np.minimum(r.clip(0).sum(i), (-r).clip(0).sum(i)) for i, r in enumerate(rises)]
    return bool(np.max(climbs) < _LOW_BARRIER and np.all(landmarks.widths > spacings))


@np.errstate(all="ignore")
def solve_in_two_variables(
    model: Model, observables: list[sp.Expr], rates: list[sp.Expr]
) -> Stationary:
    """Spectral elements if both variables have noise, and collocation for what they leave.

    Collocation is the quicker on a gentle torus and round one well in a fast flow, so there it
    goes first.
    """
    entries = sum(coefficient_entries(model).values(), ())
    smooth = not model.walls and all(map(model.is_smooth, entries))
    landmarks = find_landmarks(model, model.expressions())
    failure: RunError | None = None
    if smooth and _is_gentle_torus(model, landmarks):
        try:
            return solve_by_collocation(model, observables, rates)
        except UnsolvedError as error:
            failure = error
    equilibria = find_equilibria(model, landmarks)

    def collocate() -> Stationary:
        if failure or model.walls:
            raise failure or InputError(WALLS_NEED)
        result = solve_by_collocation(model, observables, rates)
        require_wells_seen(model, landmarks, equilibria, result)
        return result

    plane, barrier = Plane.find(model, equilibria), 0.0
    if plane is None or not (smooth or plane.follows_switches()):
        return collocate()
    if smooth and equilibria.stable.sum() <= 1 and plane.stirring(equilibria) > _FAST_FLOW:
        try:
            return collocate()
        except RunError as error:
            failure = error
    try:
        survey = find_survey(plane, equilibria, landmarks, observables)
        barrier = survey.barrier
        return solve_by_elements(survey, landmarks, observables, rates)
    except UnsolvedError as error:
        if barrier > _HIGH_BARRIER or not smooth:
            raise RunError(
                f"The reference solver cannot resolve this law: {error}; use `linresp estimate`."
            ) from None
    return collocate()


def _weight_rate(model: Model, forcing: str) -> sp.Expr:
    """|U|², or NaN where the noise cannot imitate the forcing."""
    try:
        return sp.Add(*(u**2 for u in girsanov_field(model, forcing)))
    except InputError:
        return sp.nan


def require_a_grid(model: Model) -> None:
    """Refuse what the model's form alone shows that no grid can take."""
    for forcing, variation in model.variations.items():
        moves_its_wall = variation.moved_jump == MOVES_A_WALL and model.dimension != 2
        if not (moves_its_wall or variation.moved_jump == SWITCHES_ON_NOISE):
            model.require_derivatives("the reference solver", forcing)
    if model.dimension not in MOST_NODES:
        raise InputError(
            f"The reference solver takes linear models, and others of up to {max(MOST_NODES)} "
            f"variables, but this one has {model.dimension}; use `linresp estimate`."
        )
    if model.walls and (model.dimension > 2 or not all(model.noise_rows)):
        raise InputError(WALLS_NEED)
    if model.dimension == 3 and None in model.periods:
        raise InputError(
            "In three variables the reference solver needs all of them periodic, or a linear "
            "model; use `linresp estimate`."
        )


def solve_on_a_grid(model: Model) -> Stationary:
    """Solve the equation and its derivative in ε."""
    require_a_grid(model)
    model = model.written_out("The reference solver")
    parts = [split_constant(model, observable) for observable in model.observables.values()]
    observables = [rest for _, rest in parts]
    rates = [_weight_rate(model, forcing) for forcing in model.forcings]
    if model.dimension == 1 and has_positive_noise(model):
        result = solve_by_quadrature(model, observables, rates)
    elif model.dimension == 2:
        result = solve_in_two_variables(model, observables, rates)
    else:
        result = solve_by_collocation(model, observables, rates)
    return replace(result, mean=result.mean + [constant for constant, _ in parts])
