"""How large a linear model may be, and how long it takes."""

from __future__ import annotations

from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import Total
from linresp.expressions.numeric import count_trips
from linresp.model import Model
from linresp.reference.lyapunov.linearity import relevant_variables
from linresp.reference.lyapunov.rounding import sample_count

#: The time grows as the cube of this, and the memory as the square.
MOST_VARIABLES = 2500

#: Measured on one core with AVX2: seconds for each n³ in the Schur form, and for each n³ and n²
#: in one Lyapunov solve with its residual.
_SCHUR, _SOLVE_CUBED, _SOLVE_SQUARED = 1.2e-9, 2.2e-10, 2.5e-7
#: Seconds to read one node of an expression, to read one term of a loop, and for all else.
_NODE, _TERM, _FIXED = 1e-4, 1e-6, 0.03
#: The trial of the Schur form takes two solves, and each covariance two before its errors.
_TRIAL_SOLVES = _REFINED_SOLVES = 2


def count_variables(model: Model) -> int:
    """The entries of the state that act on an observable, with an array counted in full."""
    return sum(len(model.rows[i]) for i in relevant_variables(model))


def predicted_seconds(model: Model) -> float:
    """About how long `solve_linear` takes on one core, from a count of its operations."""
    size, covariances = count_variables(model), 1 + len(model.variations)
    solves = _TRIAL_SOLVES + covariances * (_REFINED_SOLVES + sample_count(size))
    algebra = _SCHUR * size**3 + solves * (_SOLVE_CUBED * size**3 + _SOLVE_SQUARED * size**2)
    parts = list(nodes(*model.expressions()))
    terms = sum(count_trips(n.loops) * len(n.targets) for n in parts if isinstance(n, Total))
    return _FIXED + algebra + covariances * (_NODE * len(parts) + _TERM * terms)
