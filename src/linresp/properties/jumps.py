"""Whether an expression jumps, and whether a parameter moves a jump.

A switch is continuous if its branches agree where its condition is an equality. That is asked of
each template, on points of that surface, for every case of the indices and in every branch of the
other switches.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from linresp.expressions.algebra import KINKS, SWITCHES, nodes, symbols_in, tree_size
from linresp.expressions.arrays import Loops, Total, indices_in
from linresp.expressions.entrywise import varying
from linresp.expressions.numeric import Wrap, along_loops, evaluate
from linresp.properties.answer import Answer, no, unknown, yes
from linresp.properties.bounds import excludes_zero
from linresp.properties.branches import freed, margins, may_hide, shape_with
from linresp.properties.domain import Domain
from linresp.properties.rounding import Array, evaluate_with_error
from linresp.properties.surfaces import FAR, NEAR, TURN, Rays, sides
from linresp.properties.templates import Template, templates

#: Functions that stay finite across a pole of their argument, and jump there.
_BOUNDED = (sp.atan, sp.tanh, sp.erf, sp.erfc)
#: Across a jump, the change over the near gap is more than this share of that over the far one.
_PERSISTS = 0.1
#: What grows like 1/distance or faster is a pole, which no path crosses.
_POLE = 0.1 * FAR / NEAR
#: A part is constant along a surface if twins differ by less than this share of its change over
#: the far gap, on at least this share of the rays. The others have landed on another sheet.
_TIED, _TIED_RAYS = 1e-2, 0.25
#: A constant switch is at its threshold if this relative change of a parameter turns it.
_NUDGE = 1e-9

HALF_BOX = "a jump at half the box"


@dataclass(frozen=True)
class _Switch:
    """A node that may jump where a whole-numbered level changes.

    A suspect, such as the kink in x/abs(x), jumps only by way of the rest of the formula.
    """

    node: sp.Expr
    level: sp.Expr
    is_suspect: bool = False


def _level(switch: sp.Expr) -> sp.Expr:
    if isinstance(switch, Wrap | sp.Mod):
        return (switch - switch.args[0]) / switch.args[1]
    return switch


def divisors_across(node: sp.Basic) -> Iterator[sp.Expr]:
    """The functions at whose zeros a bounded function, as in atan(1/x), meets a pole."""
    for factor in sp.Mul.make_args(node.args[0]) if isinstance(node, _BOUNDED) else ():
        if isinstance(factor, sp.tan | sp.cot):
            yield (sp.cos if isinstance(factor, sp.tan) else sp.sin)(factor.args[0])
        elif factor.is_Pow and factor.exp.is_negative:
            yield factor.base


def _switches(parts: Sequence[sp.Basic], varies: Callable[[sp.Basic], bool]) -> Iterator[_Switch]:
    """Those among some nodes that vary."""
    parts = list(filter(varies, parts))
    divides = any(n.is_Pow and not n.exp.is_positive and varies(n.base) for n in parts)
    for node in parts:
        if isinstance(node, SWITCHES):
            yield _Switch(node, _level(node))
        is_suspect = isinstance(node, sp.atan2) or (divides and isinstance(node, KINKS))
        for margin in filter(varies, margins(node) if is_suspect else divisors_across(node)):
            yield _Switch(node, sp.sign(margin, evaluate=False), is_suspect=True)


class _Surface:
    """The points at which one switch of a template turns."""

    def __init__(self, switch: _Switch, rays: Rays) -> None:
        self.switch, self.rays = switch, rays
        self.distances = rays.turn(switch.level)
        self.found = np.isfinite(self.distances)
        self.varies = varying(rays.directions.keys())

    def before(self, node: sp.Expr, gap: float = NEAR) -> Array:
        """The node's value on each ray, just short of the surface."""
        return self.rays.value(node, self.distances * (1 - gap))

    def is_complete(self) -> bool:
        """Whether each case of the indices has a point, or else a switch that cannot turn."""
        missed = ~np.isin(self.rays.case, self.rays.case[self.found])
        if self.switch.is_suspect or not missed.any():
            return True
        origins = np.zeros(len(missed))

        def constant(node: sp.Expr) -> Any:
            return None if self.varies(node) else self.rays.value(node, origins)

        is_sign = isinstance(self.switch.node, sp.Heaviside | sp.sign)
        return is_sign and bool(np.all(excludes_zero(self.switch.node.args[0], constant) | ~missed))

    def breaks(self, formulas: Sequence[sp.Expr], choices: dict[sp.Symbol, Array]) -> Answer:
        """Whether some formula differs between the two sides, for one of the choices."""
        combinations, count = shape_with(choices, int(self.found.sum()))
        gaps = np.concatenate([sides(self.distances, gap) for gap in (NEAR, FAR)])[:, None]
        is_seen = False
        for formula in formulas:
            own = self.rays.at(gaps, *(symbols_in(formula) - choices.keys()))
            values = {symbol: value[..., self.found] for symbol, value in own.items()} | choices
            value, error = evaluate_with_error(formula, values, (4, combinations, count))
            with np.errstate(all="ignore"):
                near, far = np.abs(value[1::2] - value[::2])
                is_pole = np.abs(value[:2]).max(axis=0) > _POLE * np.abs(value[2:]).max(axis=0)
                is_pole &= np.abs(value[2:]).max(axis=0) > error[2:].max(axis=0)
                if np.any((near > _PERSISTS * far + error[0] + error[1]) & ~is_pole):
                    return yes("the branches differ")
            is_seen |= bool(np.isfinite(value).any())
        return no("the branches agree") if is_seen else unknown("the branches have no value")

    def _is_tied(self, node: sp.Expr) -> bool:
        """Whether the node keeps its value along the surface."""
        here, twin = self.before(node).reshape(2, -1)
        with np.errstate(all="ignore"):
            change = np.abs(self.before(node, FAR)[: len(here)] - here)
            same = np.abs(here - twin) <= _TIED * (change + FAR * np.abs(here))
        return bool(same.sum() > _TIED_RAYS * np.isfinite(here + twin).sum())

    def in_every_branch(self, formulas: Sequence[sp.Expr]) -> Answer:
        """Whether the formulas break once all that the surface does not settle is set free."""
        own, free, kept = set(nodes(self.switch.node)), set[sp.Basic](), set[sp.Basic]()

        def settled(node: sp.Expr) -> Any:
            is_tied = not self.varies(node) or (
                free.isdisjoint(nodes(node)) and self._is_tied(node)
            )
            return self.before(node) if is_tied else None

        for node in sorted(filter(self.varies, nodes(*formulas)), key=tree_size):
            if node in own or not may_hide(node, lambda n: self.before(n)[self.found]):
                continue
            has_branches = isinstance(node, (sp.Heaviside, sp.sign, *KINKS))
            is_fixed = all(
                settled(margin) is not None
                or (has_branches and np.all(excludes_zero(margin, settled) | ~self.found))
                for margin in margins(node)
            )
            (kept if is_fixed else free).add(node)
        if not free:
            return no("the branches agree")
        return self.breaks(*freed(formulas, free, kept | {self.switch.node}))


def _at_switch(template: Template, switches: Sequence[_Switch], surface: _Surface) -> Answer:
    """Whether the template jumps on the surface of one of its switches."""
    if not surface.found.any():
        return (
            no("it cannot turn") if surface.is_complete() else unknown("its switch was not found")
        )
    gaps = sides(surface.distances, NEAR)
    turning = {
        switch.node
        for switch in switches
        if np.any(np.abs(np.diff(surface.rays.value(switch.level, gaps), axis=0)) > TURN)
    }
    # The other terms are continuous here, and a steep one could hide a jump.
    formulas = [
        sp.Add(*(t for t in sp.Add.make_args(formula) if not turning.isdisjoint(nodes(t))))
        for formula in template.formulas
    ]
    formulas = [formula for formula in formulas if formula != 0]
    seen = surface.breaks(formulas, {})
    if seen.is_yes:
        return yes(HALF_BOX if isinstance(surface.switch.node, Wrap) else "a jump")
    if seen.is_no and surface.is_complete() and surface.in_every_branch(formulas).is_no:
        return seen
    return unknown("a switch whose branches may not agree")


def _answers(domain: Domain, expression: sp.Expr, movers: Set[sp.Symbol]) -> Iterator[Answer]:
    """For each switch that holds the state and one of the movers, whether it makes a jump."""
    is_moved, holds_state = varying(movers), varying(domain.index.keys())
    if not any(is_moved(s.level) for s in _switches(list(nodes(expression)), holds_state)):
        return
    for template in templates(domain, expression):
        meanings = template.variables | template.constants
        moves = varying({symbol for symbol, part in meanings.items() if is_moved(part)})
        switches = list(
            _switches(list(nodes(*template.formulas)), varying(template.variables.keys()))
        )
        if moved := [switch for switch in switches if moves(switch.level)]:
            rays = Rays.through(domain, template)
            for switch in moved if len(rays.case) else ():
                yield _at_switch(template, switches, _Surface(switch, rays))


def jumps(domain: Domain, expression: sp.Expr, parameter: sp.Symbol | None = None) -> Answer:
    """Whether some term of the expression has a jump in the state, or one that a parameter moves."""
    result = no("the branches of each switch agree where it turns")
    for answer in _answers(domain, expression, {parameter} if parameter else domain.index.keys()):
        if answer.is_yes:
            return answer
        result = result if answer.is_no else answer
    return result


def jumps_at_half_box(domain: Domain, expression: sp.Expr) -> bool:
    """Whether a jump was found where a minimum image changes."""
    answers = _answers(domain, expression, domain.index.keys())
    return expression.has(Wrap) and any(answer.reason == HALF_BOX for answer in answers)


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
                np.hstack([[[]], *along_loops([_level(node)], loops, values)])
                if indices_in(node)
                else evaluate([_level(node)], values)
                for values in nudged
            )
            if np.any(np.abs(above - below) > TURN):
                return True
        return any(turns(part, loops) for part in node.args)

    return turns(expression, ())
