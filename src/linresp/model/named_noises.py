"""A diffusion that is written as kicks: for each variable, an expression linear in named noises.

In scalars, the kicks' coefficients are the columns of σ. With arrays they are σ's diagonal, if each
array has a noise of its own. Otherwise the kicks are kept, as the one column of σ, and hold
the noises themselves; those are the equations' `shared_noises`.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import symbols_in
from linresp.expressions.arrays import At, Total, array, shape_of, size_of
from linresp.expressions.differential import partial
from linresp.expressions.entrywise import expansion, leaves, varying
from linresp.expressions.reader import first_held
from linresp.expressions.scope import Names
from linresp.model.sde import Rows, Vector

#: The rows of σ, its number of columns, and any noises that it holds.
Diffusion = tuple[Rows, int, Vector]


def require_linear(kick: sp.Expr, noises: Names, what: str) -> None:
    """Refuse unless each term holds one noise, as a factor."""
    is_random = varying(noises.keys())

    def refusal(node: sp.Basic, cause: str) -> InputError:
        name = first_held(node, noises)
        return InputError(f"{what} is not linear in its noises: {name!r} {cause}.")

    @functools.cache
    def check(node: sp.Expr) -> None:
        if node == 0 or node in noises:
            return
        if not is_random(node):
            raise InputError(
                f"{what} is not linear in its noises: a term has none; multiply it by a noise, "
                "or move it to the drift."
            )
        parts = list(filter(is_random, node.args))
        if node.is_Add:
            parts = list(node.args)
        elif isinstance(node, Total):
            parts = node.terms
        elif node.is_Piecewise and not any(is_random(pair.cond) for pair in node.args):
            parts = [pair.expr for pair in node.args]
        elif node.is_Mul and len(parts) > 1:
            raise refusal(node, "is multiplied by a noise")
        elif not (node.is_Mul or isinstance(node, At)):
            raise refusal(node, "stands in a function, a power or a condition")
        for part in parts:
            check(part)

    check(kick)


def scalar_noises(noises: Sequence[sp.Symbol]) -> dict[sp.Symbol, list[sp.Symbol]]:
    """A symbol for each entry of each noise."""
    return {w: [array(f"noise{k}_{n}") for n in range(size_of(w))] for k, w in enumerate(noises)}


def as_columns(kicks: Iterable[sp.Expr], noises: Mapping[sp.Symbol, list[sp.Symbol]]) -> Rows:
    """The rows of σ, from scalar kicks in the `scalar_noises`."""
    column = {w: k for k, w in enumerate(itertools.chain(*noises.values()))}
    rows = []
    for kick in kicks:
        held = sorted(symbols_in(kick) & column.keys(), key=column.__getitem__)
        rows.append({column[w]: slope for w in held if (slope := partial(kick, w)) != 0})
    return rows


def in_scalars(kicks: Vector, noises: Vector, values: Mapping[sp.Symbol, Any]) -> Diffusion:
    """The diffusion with a column for each entry of the noises."""
    own = scalar_noises(noises)
    entries = expansion(own, values)
    return as_columns((entries(kick, ())[0] for kick in kicks), own), size_of(*noises), ()


def in_arrays(state: Vector, kicks: Vector, noises: Vector) -> Diffusion:
    """The diagonal, if each entry of the state has a noise of its own only, or else the kicks."""
    rows, unused = [], set(noises)
    for i, (x, kick) in enumerate(zip(state, kicks, strict=True)):
        held = symbols_in(kick).intersection(noises)
        mixed = symbols_in(*(leaf for leaf in leaves(kick) if not leaf.is_Symbol))
        is_own = held <= unused - mixed and all(shape_of(w) == shape_of(x) for w in held)
        if len(held) > 1 or not is_own:
            return [{0: kick} if kick != 0 else {} for kick in kicks], 1, noises
        unused -= held
        rows.append({i: partial(kick, *held)} if held else {})
    return rows, len(rows), ()


def noise_draws(noises: Sequence[sp.Symbol], points: tuple[int, ...] = ()) -> dict[sp.Symbol, Any]:
    """Fixed normal draws for each point, with which kicks are evaluated as if they were σ."""
    random = np.random.default_rng(0)
    return {w: random.standard_normal(shape_of(w) + points) for w in noises}
