"""Euler–Maruyama and the plain weight: Algorithm 1 of the paper. Weak order 1, no derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from linresp.expressions.arrays import dot, shape_of
from linresp.expressions.differential import substitution
from linresp.methods.step import ROOT_STEP, STEP, Field, Scheme, Weight, normals
from linresp.model import Model


def apply_noise(model: Model, row: Sequence[sp.Expr]) -> sp.Expr:
    """A row of σ times ΔW, entry by entry."""
    if model.shared_noises:
        drawn = dict(zip(model.shared_noises, normals(model), strict=True))
        return ROOT_STEP * substitution(drawn)(row[0])
    pairs = zip(row, normals(model), strict=True)
    return sp.Add(*(entry * ROOT_STEP * g for entry, g in pairs if entry != 0))


def dot_noise(model: Model, row: Sequence[sp.Expr]) -> sp.Expr:
    """A row times ΔW, summed over the entries."""
    pairs = zip(row, normals(model), strict=True)
    return sp.Add(*(dot(entry, ROOT_STEP * g, shape_of(g)) for entry, g in pairs if entry != 0))


def girsanov_field(model: Model, forcing: str) -> Field:
    """The shift U of the noise that imitates a forcing: σU = F."""
    model.require_fixed_noise(forcing)
    return model.solve_noise(model.forcings[forcing], f"forcing {forcing!r}")


def _advance(model: Model) -> Field:
    rows = zip(model.state, model.drift, model.diffusion, strict=True)
    return tuple(x + drift * STEP + apply_noise(model, row) for x, drift, row in rows)


def plain_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """The weight ΔZ = U·ΔW of Algorithm 1. Its order is 1 with any scheme."""
    return Weight(dot_noise(model, girsanov_field(model, forcing)))


EULER = Scheme(
    "euler", 1, _advance, ("plain", "taylor", "modified", "modified-uncorrected"), takes_arrays=True
)
