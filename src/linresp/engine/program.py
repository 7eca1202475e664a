"""What the kernel computes, with no word of SDEs: a recurrence, and sums along it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from linresp.expressions.algebra import totals_in
from linresp.expressions.arrays import size_of
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import varying


@dataclass(frozen=True)
class Variable:
    """A value that each step replaces by `update`.

    `initial` may hold the program's uniforms and inputs. A variable with a `period` is wrapped
    now and then, and one that `resets` goes back to zero at the end of each block.
    """

    symbol: sp.Symbol
    update: sp.Expr
    initial: sp.Expr
    period: sp.Expr | None = None
    resets: bool = False


@dataclass(frozen=True)
class Program:
    """Each step adds every expression in `sums` to its own total, then updates the variables.

    `products` holds pairs (a, b) of indices into `sums`. At the end of each block, for each lag,
    the kernel accumulates (a's sum over the block) × (b's sum over the last `lag` blocks).
    A sum may be an array, and so may a product's first factor. Each entry is then a sum of its own.
    Each trajectory may be given its own values of the `inputs`, which are otherwise 0.
    The inputs go on with the values of the `streams`, for one step after another.
    Any symbol that is not listed here is a constant, whose value is given at run time.

    Variables, normals, uniforms, inputs and constants may be arrays, whose entries are numbered
    one symbol after another. The `silent` entries of the normals are not drawn: they repeat
    another, so the program must multiply them by 0.

    If it `regroups`, terms in two indices are rearranged for speed. That changes their rounding,
    which a fluid amplifies, and the count of operations. A kernel with lists always does so.
    """

    variables: tuple[Variable, ...]
    sums: tuple[sp.Expr, ...]
    normals: tuple[sp.Symbol, ...] = ()
    signs: tuple[sp.Symbol, ...] = ()
    uniforms: tuple[sp.Symbol, ...] = ()
    products: tuple[tuple[int, int], ...] = ()
    inputs: tuple[sp.Symbol, ...] = ()
    silent: frozenset[int] = frozenset()
    regroups: bool = False
    streams: tuple[sp.Symbol, ...] = ()

    @property
    def updates(self) -> dict[sp.Symbol, sp.Expr]:
        """Each variable's symbol → its value after the step."""
        return {variable.symbol: variable.update for variable in self.variables}

    @property
    def size(self) -> int:
        """The number of entries in all the variables."""
        return size_of(*self.updates)

    @property
    def product_size(self) -> int:
        """The number of entries in all the products."""
        return size_of(*(self.sums[a] for a, _ in self.products))


@dataclass(frozen=True)
class Schedule:
    """When to record, as counts of steps in order, and the blocks and lags of the products.

    A record also ends the block in which it falls. With `pairs_steps`, each step's normals are the
    scaled sums of what two steps would draw, so the path follows that at half the step.
    """

    records: Sequence[int]
    block: int = 2**62
    lags: tuple[int, ...] = ()
    pairs_steps: bool = False


def carried_totals(program: Program) -> dict[sp.Expr, sp.Expr]:
    """Total → its value after the step, for each that is better kept than computed twice.

    This is what gives a Verlet-like scheme one force evaluation a step. Wrapping a periodic
    variable must leave such a total as it is.
    """
    updates = {v.symbol: v.update for v in program.variables if not v.resets}
    others = {*program.normals, *program.signs, *program.streams, *program.updates} - set(updates)
    moves, needs_others, after = varying(updates.keys()), varying(others), substitution(updates)
    totals = totals_in(*updates.values(), *program.sums)
    following = {t: after(t) for t in totals if moves(t) and not needs_others(t)}
    repeated = {total for total, later in following.items() if later in totals and later != total}
    # Another sum over the same pairs, such as the pressure, then shares their loop.
    pairs = {total.loops for total in repeated if len(total.loops) > 1}
    return {t: later for t, later in following.items() if t in repeated or t.loops in pairs}
