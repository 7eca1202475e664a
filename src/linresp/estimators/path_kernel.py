"""Ni's path-kernel estimator (arXiv:2503.00718): a damped tangent, and a weight that pays for it.

The tangent v is the derivative in ε of the perturbed model's own step, taken while the normals
move from G to G − εs. The weight Σ s·G undoes that move exactly. So for any s the estimate is the
derivative of the scheme's averages, and has the scheme's order. With s = √h u and σu ≈ αv, the move
damps the tangent at the rate α.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import sympy as sp

from linresp.engine import Variable
from linresp.errors import InputError
from linresp.estimators.chains import ProgramBuilder, alike
from linresp.estimators.moments import Array
from linresp.estimators.windowed import ProductSampler
from linresp.expressions.algebra import choose, compare, moves_a_jump, nodes
from linresp.expressions.arrays import dot, shape_of
from linresp.expressions.differential import differential, substitution
from linresp.expressions.numeric import split_rows
from linresp.methods import ROOT_STEP, Scheme, build_step
from linresp.methods.calculus import covariance, entrywise_slope
from linresp.methods.perturbation import perturbed, push_symbol
from linresp.methods.step import normals
from linresp.model import Model
from linresp.model.graph import variables_in

#: The most that αh may be for a pilot's choice. At 1 the tangent is wiped out in one step.
STRONGEST_DAMPING = 0.5
_DAMPING = sp.Symbol("damping", nonnegative=True)


def _may_jump(model: Model, expression: sp.Expr) -> bool:
    """A kink is harmless, but a division can turn one into a jump, as in x/abs(x)."""
    if model.is_smooth(expression):
        return False
    if model.has_arrays:
        return not model.is_continuous(expression)
    return moves_a_jump(expression, model.index.keys()) or any(
        isinstance(node, sp.atan2 | sp.tan | sp.cot)
        or (node.is_Pow and not node.exp.is_positive and model.may_vanish(node.base))
        for node in nodes(expression)
    )


def _require_continuity(model: Model) -> None:
    parts = {
        "the drift": model.drift,
        "the diffusion": [entry for row in model.noise_rows for entry in row.values()],
        **{f"observable {label!r}": [f] for label, f in model.observables.items()},
    }
    for what, expressions in parts.items():
        if any(_may_jump(model, expression) for expression in expressions):
            raise InputError(
                f"The path-kernel estimator differentiates {what}, and would miss its jump; "
                "use --estimator finite-difference."
            )


def _feedback(model: Model, tangent: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """u for each normal. It acts where there is noise, and through a momentum on its position."""
    rows = enumerate(model.noise_rows)
    aims = {i: tangent[i] for i, row in rows if not all(map(model.vanishes, row.values()))}
    for j, drift in enumerate(model.drift):
        held = set() if model.noise_rows[j] else variables_in(model, drift)
        if len(held) == 1 and (i := held.pop()) in aims and model.shapes[i] == model.shapes[j]:
            slope = entrywise_slope(drift, model.state[i])
            if slope is not None and not (model.depends_on_state(slope) or model.vanishes(slope)):
                # The pair is then damped critically.
                aims[i] += _DAMPING / (4 * slope) * tangent[j]
    feedback: dict[sp.Symbol, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for i, aim in aims.items():
        for k, entry in model.noise_rows[i].items():
            inverse = entry / covariance(model, i, i)
            if shape_of(entry):
                # Some entries of an array may be without noise.
                inverse = choose(compare(entry, "!=", sp.S.Zero), inverse, sp.S.Zero)
            feedback[normals(model)[k]] += _DAMPING * inverse * aim
    return feedback


class PathKernelSampler(ProductSampler):
    """One path, and one tangent for each forcing."""

    estimator = "path-kernel"

    def __init__(self, model: Model, scheme: str | Scheme, precision: str = "double") -> None:
        _require_continuity(model)
        pushes = {forcing: push_symbol(j) for j, forcing in enumerate(model.forcings)}
        step = build_step(perturbed(model, pushes), scheme, [])
        at_rest = substitution(dict.fromkeys(pushes.values(), sp.S.Zero))
        builder = ProgramBuilder(model)
        builder.add_chain(replace(step, model=model, update=tuple(map(at_rest, step.update))))
        builder.add_sums(builder.observables)
        self._units = alike("tangent_unit", model)
        increments, slopes, squares = [], [], []
        for j, push in enumerate(pushes.values()):
            tangent = alike(f"tangent{j}_", model)
            shifts = {g: ROOT_STEP * u for g, u in _feedback(model, tangent).items()}
            moves = dict(zip(model.state, tangent, strict=True)) | {push: sp.S.One}
            change = differential(moves | {g: -shift for g, shift in shifts.items()})
            for v, update in zip(tangent, step.update, strict=True):
                builder.variables.append(Variable(v, at_rest(change(update)), sp.S.Zero))
            increments.append(sp.Add(*(dot(shift, g, shape_of(g)) for g, shift in shifts.items())))
            slopes.append(list(map(change, model.observables.values())))
            squares.append(
                sp.Add(
                    *(dot(c, v**2, shape_of(v)) for c, v in zip(self._units, tangent, strict=True))
                )
            )
        self._tangents = builder.add_sums(squares)
        added = [slope for row in zip(*slopes, strict=True) for slope in row]
        super().__init__(builder, precision, increments, added)
        self.extra_values = {_DAMPING: 0.0} | split_rows(self._units, np.ones(model.dimension))

    @property
    def damping(self) -> float:
        """α."""
        return self.extra_values[_DAMPING]

    def damped_by(self, damping: float, spreads: Array) -> Self:
        """The same sampler at another α. The tangent is measured against the variables' spreads."""
        units = [1 / spread**2 if spread > 1e-100 else 0.0 for spread in spreads]
        return self.with_values({_DAMPING: damping} | split_rows(self._units, units))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "damping": self.damping}
