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

import sympy as sp

from linresp.engine import Variable
from linresp.errors import InputError
from linresp.estimators.chains import ProgramBuilder, numbered
from linresp.estimators.moments import Array
from linresp.estimators.windowed import ProductSampler
from linresp.expressions.algebra import moves_a_jump, nodes
from linresp.expressions.differential import differential, substitution
from linresp.methods import ROOT_STEP, Scheme, build_step
from linresp.methods.calculus import covariance, gradient
from linresp.methods.perturbation import perturbed, push_symbol
from linresp.methods.step import normal
from linresp.model import Model

#: The most that αh may be for a pilot's choice. At 1 the tangent is wiped out in one step.
STRONGEST_DAMPING = 0.5
_DAMPING = sp.Symbol("damping", nonnegative=True)


def _may_jump(model: Model, expression: sp.Expr) -> bool:
    """A kink is harmless, but a division can turn one into a jump, as in x/abs(x)."""
    if model.is_smooth(expression):
        return False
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
        slopes = {} if model.noise_rows[j] else gradient(model, drift)
        if len(slopes) == 1:
            ((i, slope),) = slopes.items()
            if i in aims and not (model.depends_on_state(slope) or model.vanishes(slope)):
                # The pair is then damped critically.
                aims[i] += _DAMPING / (4 * slope) * tangent[j]
    feedback: dict[sp.Symbol, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for i, aim in aims.items():
        for k, entry in model.noise_rows[i].items():
            feedback[normal(k)] += _DAMPING * entry / covariance(model, i, i) * aim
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
        self._units = numbered("tangent_unit", model.dimension)
        increments, slopes, squares = [], [], []
        for j, push in enumerate(pushes.values()):
            tangent = numbered(f"tangent{j}_", model.dimension)
            shifts = {g: ROOT_STEP * u for g, u in _feedback(model, tangent).items()}
            moves = dict(zip(model.state, tangent, strict=True)) | {push: sp.S.One}
            change = differential(moves | {g: -shift for g, shift in shifts.items()})
            for v, update in zip(tangent, step.update, strict=True):
                builder.variables.append(Variable(v, at_rest(change(update)), sp.S.Zero))
            increments.append(sp.Add(*(shift * g for g, shift in shifts.items())))
            slopes.append(list(map(change, model.observables.values())))
            squares.append(sp.Add(*(c * v**2 for c, v in zip(self._units, tangent, strict=True))))
        self._tangents = builder.add_sums(squares)
        added = [slope for row in zip(*slopes, strict=True) for slope in row]
        super().__init__(builder, precision, increments, added)
        self.extra_values = {_DAMPING: 0.0} | dict.fromkeys(self._units, 1.0)

    @property
    def damping(self) -> float:
        """α."""
        return self.extra_values[_DAMPING]

    def damped_by(self, damping: float, spreads: Array) -> Self:
        """The same sampler at another α. The tangent is measured against the variables' spreads."""
        units = [1 / spread**2 if spread > 1e-100 else 0.0 for spread in spreads]
        return self.with_values({_DAMPING: damping} | dict(zip(self._units, units, strict=True)))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "damping": self.damping}
