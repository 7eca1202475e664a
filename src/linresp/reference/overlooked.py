"""A guard against a Fourier grid that converged without seeing one of the wells."""

from __future__ import annotations

import numpy as np

from linresp.errors import RunError
from linresp.model import Model
from linresp.reference.equilibria import Equilibria
from linresp.reference.landmarks import Landmarks, wrapped
from linresp.reference.result import Stationary

#: A well whose density is this many powers of e below the peak holds less than a grid's cut.
_NEGLIGIBLE = 23.0
#: The nodes to the width of a feature that a grid cannot miss.
_RESOLVED = 2.0
#: Shares of the way from one well to another, crowded at the second, which may be narrow.
_WAY = 1 - np.r_[np.geomspace(1, 1e-9, 8000), 0]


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
