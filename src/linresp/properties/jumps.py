"""Whether an expression jumps, and whether a parameter moves a jump."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Set

import numpy as np
import sympy as sp

from linresp.expressions.algebra import SWITCHES, nodes
from linresp.expressions.arrays import Loops, Total, indices_in
from linresp.expressions.entrywise import varying
from linresp.expressions.numeric import along_loops, evaluate
from linresp.properties.answer import Answer, no, unknown
from linresp.properties.domain import Domain
from linresp.properties.surfaces import TURN
from linresp.properties.switches import at_switches, level_of, switches_among
from linresp.properties.templates import templates
from linresp.properties.zeros import factors, find_zeros

#: A constant switch is at its threshold if this relative change of a parameter turns it.
_NUDGE = 1e-9


def _answers(domain: Domain, expression: sp.Expr, movers: Set[sp.Symbol]) -> Iterator[Answer]:
    """For each switch that holds the state and one of the movers, whether it makes a jump."""
    is_moved, holds_state = varying(movers), varying(domain.index.keys())
    if not any(is_moved(s.level) for s in switches_among(list(nodes(expression)), holds_state)):
        return
    for template in templates(domain, expression):
        meanings = template.variables | template.constants
        moves = varying({symbol for symbol, part in meanings.items() if is_moved(part)})
        yield from at_switches(domain, template, moves)


def _divides_by_a_root(domain: Domain, expression: sp.Expr, parameter: sp.Symbol | None) -> bool:
    """Whether a kink that is written as a root may jump, as in sin(x)/sqrt(1 − cos(x)).

    In loops a root is taken to be out of reach.
    """
    powers = [node for node in nodes(expression) if node.is_Pow and domain.holds_state(node.base)]
    if domain.has_arrays or all(node.exp.is_positive for node in powers):
        return False
    roots = (node.base for node in powers if node.exp.is_Rational and not node.exp.is_Integer)
    for factor in (factor for root in roots for factor in factors(domain, root)):
        # A sum of squares is zero at a point, and no probability flows through a point that moves.
        is_point = factor.is_Add and all(
            t.as_coeff_Mul()[1].as_base_exp()[1] == 2 for t in factor.args
        )
        if parameter and (is_point or parameter not in domain.symbols(factor)):
            continue
        if find_zeros(domain.restricted(domain.variables(factor)), factor):
            return True
    return False


def jumps(domain: Domain, expression: sp.Expr, parameter: sp.Symbol | None = None) -> Answer:
    """Whether some term has a jump in the state. With a parameter: one that it moves."""
    result = no("the branches of each switch agree where it turns")
    for answer in _answers(domain, expression, {parameter} if parameter else domain.index.keys()):
        if answer.is_yes:
            return answer
        result = result if answer.is_no else answer
    if result.is_no and _divides_by_a_root(domain, expression, parameter):
        return unknown("a division by a root that reaches zero")
    return result


def is_at_threshold(domain: Domain, expression: sp.Expr, parameter: sp.Symbol) -> bool:
    """Whether a switch that holds no state, such as i < n, turns at this value of a parameter."""
    value = domain.parameters[parameter]
    nudge = _NUDGE * (abs(value) or 1)
    nudged = [{**domain.parameters, parameter: value + change} for change in (-nudge, nudge)]

    @functools.cache
    def turns(node: sp.Basic, loops: Loops) -> bool:
        if isinstance(node, Total):
            return turns(node.args[2], node.loops)
        if (
            isinstance(node, SWITCHES)
            and parameter in domain.symbols(node)
            and not domain.holds_state(node)
        ):
            below, above = (
                np.hstack([[[]], *along_loops([level_of(node)], loops, values)])
                if indices_in(node)
                else evaluate([level_of(node)], values)
                for values in nudged
            )
            if np.any(np.abs(above - below) > TURN):
                return True
        return any(turns(part, loops) for part in node.args)

    return turns(expression, ())
