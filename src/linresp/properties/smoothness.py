"""Whether an expression can be differentiated or jumps, and whether a parameter moves a jump."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Set

import numpy as np
import sympy as sp

from linresp.expressions.algebra import KINKS, PIECED, SWITCHES, deciders, nodes, symbols_in
from linresp.expressions.arrays import Loops, Total, indices_in
from linresp.expressions.entrywise import varying
from linresp.expressions.numeric import Interp, InterpSlope, Piecewise, Wrap, along_loops, evaluate
from linresp.properties.answer import Answer, no, unknown, yes
from linresp.properties.domain import Domain
from linresp.properties.switches import TURN, at_switches, divisors_across, level_of, switches_in
from linresp.properties.templates import Template, templates
from linresp.properties.zeros import factors, find_zeros

#: A constant switch is at its threshold if this relative change of a parameter turns it.
_NUDGE = 1e-9
#: Slopes of `interp` that differ by less than this share make no kink.
_SAME_SLOPE = 1e-9

_WORDS = {
    sp.Heaviside: "a comparison or heaviside",
    Piecewise: "a piecewise function",
    sp.Max: "max or abs",
    InterpSlope: "the slope of interp",
}


def _answers(domain: Domain, expression: sp.Expr, movers: Set[sp.Symbol]) -> Iterator[Answer]:
    """Whether each switch that holds the state and one of the movers makes a jump."""
    is_moved = varying(movers)
    if not any(is_moved(level) for _, level in switches_in([expression], domain.holds_state)):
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
    for answer in _answers(domain, expression, {parameter} if parameter else domain.rows.keys()):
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
        is_moved = isinstance(node, (*SWITCHES, Interp)) and parameter in domain.symbols(node)
        if is_moved and not domain.holds_state(node):
            level = InterpSlope(*node.args) if isinstance(node, Interp) else level_of(node)
            below, above = (
                np.hstack([[[]], *along_loops([level], loops, values)])
                if indices_in(node)
                else evaluate([level], values)
                for values in nudged
            )
            least = _SAME_SLOPE * np.abs(above) if isinstance(level, InterpSlope) else TURN
            if np.any(np.abs(above - below) > least):
                return True
        return any(turns(part, loops) for part in node.args)

    return turns(expression, ())


def _hazards(domain: Domain, node: sp.Basic) -> Iterator[tuple[sp.Expr, str]]:
    """Functions at whose zeros an otherwise smooth node has a kink or a jump."""
    name = type(node).__name__
    if node.is_Pow:
        if domain.holds_state(node.exp) or domain.value(node.exp, domain.centre) % 1:
            yield node.base, "a root or fractional power of something that reaches zero"
    elif isinstance(node, sp.asin | sp.acos | sp.acosh):
        for end in (1, -1):
            yield node.args[0] - end, f"{name} of something that reaches {end}"
    elif isinstance(node, sp.atan2):
        y, x = node.args
        yield sp.Add(sp.Abs(y, evaluate=False), sp.Max(x, 0, evaluate=False)), "the jump of atan2"
    for divisor in divisors_across(node):
        yield divisor, f"{name} across a pole"


def is_smooth(domain: Domain, expression: sp.Expr) -> Answer:
    """Whether an expression has derivatives in the state. If not, the reason names the part.

    In loops, a pole or a root is taken to be out of reach, and a minimum image to make no kink.
    """
    for node in nodes(expression):
        # A choice by the indices or the parameters alone is as smooth as its branches.
        is_rough = isinstance(node, PIECED) and any(map(domain.holds_state, deciders(node)))
        if is_rough and not (domain.has_arrays and isinstance(node, Wrap)):
            name = _WORDS.get(type(node), type(node).__name__.lower())
            return no("a cutoff" if domain.has_arrays and node.is_Piecewise else name)
        for hazard, words in () if domain.has_arrays else _hazards(domain, node):
            for factor in factors(domain, hazard):
                if find_zeros(domain.restricted(domain.variables(factor)), factor):
                    return no(words)
    if domain.has_arrays and not (jump := jumps(domain, expression)).is_no:
        return Answer(False if jump.is_yes else None, jump.reason)
    return yes("it is made of smooth functions")


def _images_under_a_cutoff(template: Template) -> set[sp.Expr]:
    """The nearest images of a difference, whose size a comparison or a kink looks at."""
    cutoffs = (n for n in nodes(*template.formulas) if isinstance(n, (sp.Heaviside, *KINKS)))
    parts = nodes(*(argument for cutoff in cutoffs for argument in cutoff.args))
    sizes = (n for n in parts if isinstance(n, sp.Abs) or (n.is_Pow and n.exp == 2))
    images = (n for n in nodes(*sizes) if isinstance(n, Wrap | sp.Mod))
    return {n for n in images if len(symbols_in(n) & template.variables.keys()) > 1}


def outgrows_the_box(domain: Domain, force: sp.Expr) -> bool:
    """Whether the force has a cutoff, and is seen to jump where the nearest image changes."""
    for template in templates(domain, force) if force.has(Wrap, sp.Mod) else ():
        levels = set(map(level_of, _images_under_a_cutoff(template)))
        if any(answer.is_yes for answer in at_switches(domain, template, levels.__contains__)):
            return True
    return False
