"""Whether a model is linear, by the structure of its expressions, and what solving it costs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import At, Total
from linresp.expressions.numeric import count_trips
from linresp.model import Model
from linresp.model.graph import observed, switched_off, upstream, variables_in
from linresp.model.sde import SWITCHES_ON_NOISE
from linresp.reference.lyapunov.rounding import sample_count

#: The degree of what is certainly 0.
VANISHES = -math.inf

#: The time grows as the cube of this, and the memory as the square.
MOST_VARIABLES = 2500
#: Measured on one core with AVX2: seconds for each n³ in the Schur form, and for each n³ and n²
#: in one Lyapunov solve with its residual.
_SCHUR, _SOLVE_CUBED, _SOLVE_SQUARED = 1.2e-9, 2.5e-10, 2.8e-7
#: Seconds to read one node of an expression, to read one term of a loop, and for all else.
_NODE, _TERM, _FIXED = 1e-4, 1e-6, 0.03
#: The trial of the Schur form takes two solves, and each covariance two before its errors.
_TRIAL_SOLVES = _REFINED_SOLVES = 2


def degrees(model: Model, variables: Collection[sp.Symbol]) -> Callable[[sp.Basic], float]:
    """The map from an expression to a bound on its degree in the variables, or to infinity.

    Unlike `calculus.degree`, it follows a choice that holds no variable, and it knows that a
    parameter of value 0 switches a term off, unless a forcing varies that parameter.
    """
    varied = {variation.parameter for variation in model.variations.values()}
    zeros = switched_off(model) - varied

    @functools.cache
    def degree(node: sp.Basic) -> float:
        if not node.args:
            return VANISHES if node in zeros or node is sp.S.Zero else float(node in variables)
        if isinstance(node, At):
            return degree(node.array)
        if isinstance(node, Total):
            return max(degree(term) for _, term in node.targets)
        if node.is_Piecewise and all(degree(pair.cond) <= 0 for pair in node.args):
            return max(degree(pair.expr) for pair in node.args)
        parts = list(map(degree, node.args))
        if node.is_Add:
            return max(parts)
        if node.is_Mul:
            return VANISHES if VANISHES in parts else sum(parts)
        is_positive_power = node.is_Pow and node.exp.is_Rational and node.exp > 0
        if is_positive_power and (node.exp.is_Integer or parts[0] <= 0):
            return parts[0] * float(node.exp)
        return 0 if max(parts) <= 0 else math.inf

    return degree


def _coefficients(model: Model, variables: Collection[int]) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The variables' entries of b and of σ, each with its changes under the forcings."""
    noises = [model.noise_rows, *(v.noise for v in model.variations.values() if v.noise)]
    return (
        [field[i] for field in (model.drift, *model.forcings.values()) for i in variables],
        [entry for rows in noises for i in variables for entry in rows[i].values()],
    )


def relevant_variables(model: Model) -> list[int]:
    """The indices of the variables that act on an observable, with or without a forcing."""
    found: set[int] = set()
    wanted = observed(model)
    while not wanted <= found:
        found = upstream(model, found | wanted)
        drifts, noises = _coefficients(model, found)
        wanted = variables_in(model, *drifts, *noises)
    return sorted(found)


def is_linear(model: Model) -> bool:
    """Whether the model has the form that `solve_linear` takes, whatever its size.

    That needs an affine drift and forcings, constant noise, and observables of degree two at most.
    Variables that act on no observable may do anything.
    """
    degree = degrees(model, model.index)
    direct = (f for variation in model.variations.values() for f in variation.direct.values())
    moves = any(v.moved_jump not in ("", SWITCHES_ON_NOISE) for v in model.variations.values())
    if moves or any(degree(f) > 2 for f in (*model.observables.values(), *direct)):
        return False
    variables = relevant_variables(model)
    if any(model.is_periodic(i) or i in model.reflected for i in variables):
        return False
    drifts, noises = _coefficients(model, variables)
    return all(degree(b) <= 1 for b in drifts) and all(degree(sigma) <= 0 for sigma in noises)


def _count_variables(model: Model) -> int:
    """The entries of the state that act on an observable, with an array counted in full."""
    return len(model.entries_of(relevant_variables(model)))


def require_solvable(model: Model) -> None:
    """Refuse a model that is not linear, or too large."""
    if not is_linear(model):
        raise InputError(
            "The solver for linear models needs an affine drift and forcings, constant noise, no "
            "walls or periods, and observables of degree two at most; use `linresp estimate`."
        )
    if (count := _count_variables(model)) > MOST_VARIABLES:
        raise InputError(
            f"The solver for linear models takes up to {MOST_VARIABLES:,} variables, but this "
            f"model has {count:,}; use `linresp estimate`."
        )


def predicted_seconds(model: Model) -> float:
    """About how long `solve_linear` takes on one core, or infinity if it refuses."""
    if not is_linear(model) or (size := _count_variables(model)) > MOST_VARIABLES:
        return math.inf
    covariances = 1 + min(len(model.columns), len(model.observable_names))
    solves = _TRIAL_SOLVES + covariances * (_REFINED_SOLVES + sample_count(size))
    algebra = _SCHUR * size**3 + solves * (_SOLVE_CUBED * size**3 + _SOLVE_SQUARED * size**2)
    parts = list(nodes(*model.expressions()))
    terms = sum(count_trips(n.loops) * len(n.targets) for n in parts if isinstance(n, Total))
    return _FIXED + algebra + (1 + len(model.variations)) * (_NODE * len(parts) + _TERM * terms)
