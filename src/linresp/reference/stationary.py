"""The SDE's own stationary response: which solver takes a model, and at what cost."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError, RunError
from linresp.expressions.differential import TINY
from linresp.expressions.entrywise import count_terms
from linresp.methods.invariants import written_sum
from linresp.model import Model
from linresp.model.sde import MOVES_A_WALL, SWITCHES_ON_NOISE
from linresp.reference.barriers.plane import Plane
from linresp.reference.barriers.solver import solve_by_elements
from linresp.reference.barriers.survey import find_survey
from linresp.reference.collocation import MOST_NODES, solve_by_collocation
from linresp.reference.columns import coefficient_entries, noise_changes
from linresp.reference.grid import wrapped, written_point
from linresp.reference.landmarks import Equilibria, Landmarks, find_equilibria, find_landmarks
from linresp.reference.lyapunov.linearity import is_linear, predicted_seconds
from linresp.reference.lyapunov.solver import solve_linear
from linresp.reference.quadrature import has_positive_noise, solve_by_quadrature
from linresp.reference.result import Stationary, UnsolvedError, split_constants
from linresp.transforms.shifts import free_shifts

#: A well whose density is this many powers of e below the peak holds less than a grid's cut.
_NEGLIGIBLE = 23.0
#: The nodes to the width of a feature that a grid cannot miss.
_RESOLVED = 2.0
#: Shares of the way from one well to another, crowded at the second, which may be narrow.
_WAY = 1 - np.r_[np.geomspace(1, 1e-9, 8000), 0]

_WALLS_NEED = (
    "With walls, the reference solver needs one or two variables, each with a noise of its own; "
    "use `linresp estimate`."
)
#: In kT. Past this barrier, collocation has too few digits to stand in for the elements.
_HIGH_BARRIER = 22.0
#: Where b/D is this many times the slope of the law, elements are slower than collocation.
_FAST_FLOW = 6.0

#: A grid needs the loops written out, and SymPy then takes about this long over each term.
_SECONDS_A_TERM = 0.02


def _require_wells_seen(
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
            way = wrapped(model, wells[:, [main]] + np.outer(gap, _WAY))
            drift = model.evaluate(model.drift, way)
            pull = np.linalg.solve((equilibria.jacobians @ equilibria.covariances)[main], drift)
            # Past a point where the drift is undefined, the well is out of reach.
            if not np.trapezoid(gap @ pull, _WAY) < _NEGLIGIBLE:
                continue
        raise RunError(
            f"The drift has a well at {written_point(model, well)}, which is too narrow or too "
            "remote for the reference solver's grid; use `linresp estimate`."
        )


@np.errstate(all="ignore")
def _solve_in_two_variables(model: Model) -> Stationary:
    """Use spectral elements if both variables have noise, and collocation for what they leave.

    Collocation is the quicker round one well in a fast flow, so there it goes first.
    """
    if (shifts := free_shifts(model)).pivots:
        moved = written_sum(shifts.directions[:, 0], list(map(sp.Symbol, model.state_names)))
        raise RunError(
            f"Nothing changes under a shift along {moved}, so there is no stationary law for the "
            "reference solver; write the model in what such a shift leaves alone, or use "
            "`linresp estimate`."
        )
    smooth = not model.walls and all(map(model.is_smooth, coefficient_entries(model)))
    landmarks = find_landmarks(model, model.expressions())
    equilibria = find_equilibria(model, landmarks)
    plane, barrier, failure = Plane.find(model, equilibria), 0.0, None

    def collocate() -> Stationary:
        if failure or model.walls:
            raise failure or InputError(_WALLS_NEED)
        result = solve_by_collocation(model)
        _require_wells_seen(model, landmarks, equilibria, result)
        return result

    if plane is None or not (smooth or plane.follows_switches()):
        return collocate()
    if smooth and equilibria.stable.sum() <= 1 and plane.stirring(equilibria) > _FAST_FLOW:
        try:
            return collocate()
        except RunError as error:
            failure = error
    try:
        survey = find_survey(plane, equilibria, landmarks)
        barrier = survey.barrier
        return solve_by_elements(survey, landmarks)
    except UnsolvedError as error:
        if barrier > _HIGH_BARRIER or not smooth:
            raise RunError(
                f"The reference solver cannot resolve this law: {error}; use `linresp estimate`."
            ) from None
    return collocate()


def _require_a_grid(model: Model) -> None:
    """Refuse what the model's form alone shows that no grid can take."""
    # The root in σ cancels the one that divides δσ, unless that one was guarded against 0.
    cancels = not sp.Tuple(*noise_changes(model)).has(TINY)
    followed = {MOVES_A_WALL: model.dimension != 2, SWITCHES_ON_NOISE: cancels}
    for forcing, variation in model.variations.items():
        if not followed.get(variation.moved_jump):
            model.require_derivatives("the reference solver", forcing)
    if model.dimension not in MOST_NODES or (model.dimension == 3 and None in model.periods):
        raise InputError(
            f"The reference solver takes linear models, and others of up to {max(MOST_NODES)} "
            f"variables (with three, all of them periodic), but this one has {model.dimension}; "
            "use `linresp estimate`."
        )
    if model.walls and not all(model.noise_rows):
        raise InputError(_WALLS_NEED)


def solve_on_a_grid(model: Model) -> Stationary:
    """Solve the Fokker–Planck equation of a small model, and its derivative in ε."""
    _require_a_grid(model)
    model = model.written_out("The reference solver")
    constants, rests = split_constants(model, model.observables.values())
    model = model.altered(observables=dict(zip(model.observables, rests, strict=True)))
    if model.dimension == 1 and has_positive_noise(model):
        result = solve_by_quadrature(model)
    elif model.dimension == 2:
        result = _solve_in_two_variables(model)
    else:
        result = solve_by_collocation(model)
    return replace(result, mean=result.mean + constants)


def _fits_a_grid(model: Model) -> bool:
    try:
        _require_a_grid(model)
    except InputError:
        return False
    return True


def solver_seconds(model: Model) -> float:
    """The least time that a solver takes, or infinity if there is none for this kind of model."""
    if _fits_a_grid(model):
        return _SECONDS_A_TERM * count_terms(*model.expressions())
    return predicted_seconds(model)


def solve_stationary(model: Model) -> Stationary:
    """The SDE's own means and responses, for a small or a linear model.

    A grid comes first, since it also gives the density. Raises InputError for a kind of model that
    no solver takes, and RunError if the law does not exist or cannot be resolved.
    """
    model = model.written_out_if_short()
    if is_linear(model) and not _fits_a_grid(model):
        return solve_linear(model)
    try:
        return solve_on_a_grid(model)
    except (InputError, RunError):
        with contextlib.suppress(InputError, RunError):
            return solve_linear(model)
        raise
