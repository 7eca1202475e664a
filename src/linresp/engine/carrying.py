"""Sums that one step computes at its end, and the next would compute again at its start."""

from __future__ import annotations

import sympy as sp

from linresp.engine.program import Program
from linresp.expressions.algebra import nodes, symbols_in
from linresp.expressions.arrays import Total
from linresp.expressions.differential import substitution


def carried_totals(program: Program) -> dict[sp.Expr, sp.Expr]:
    """Total → its value after the step, for each that is better kept than computed twice.

    This is what gives a Verlet-like scheme one force evaluation a step. Wrapping a periodic
    variable must leave such a total as it is.
    """
    updates = {v.symbol: v.update for v in program.variables if not v.resets}
    others = {*program.normals, *program.signs, *(v.symbol for v in program.variables if v.resets)}
    totals = [node for node in nodes(*updates.values(), *program.sums) if isinstance(node, Total)]
    held = {total: symbols_in(total) for total in totals}
    after = substitution(updates)
    following = {
        total: after(total)
        for total, symbols in held.items()
        if symbols.isdisjoint(others) and not symbols.isdisjoint(updates)
    }
    repeated = {total for total, later in following.items() if later in held and later != total}
    # Another sum over the same pairs, such as the pressure, then shares their loop.
    pairs = {total.loops for total in repeated if len(total.loops) > 1}
    return {t: later for t, later in following.items() if t in repeated or t.loops in pairs}
