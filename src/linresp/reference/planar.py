"""Which solver takes a model of two variables."""

from __future__ import annotations

import numpy as np
import sympy as sp

from linresp.errors import InputError, RunError
from linresp.model import Model
from linresp.reference.barriers import Plane, find_survey, solve_by_elements
from linresp.reference.collocation import solve_by_collocation
from linresp.reference.equilibria import find_equilibria
from linresp.reference.grid import Axis, Grid, coefficient_entries
from linresp.reference.landmarks import Landmarks, find_landmarks
from linresp.reference.overlooked import require_wells_seen
from linresp.reference.refinement import UnsolvedError
from linresp.reference.result import Stationary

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
