"""Whether a template is continuous at its switches.

It is if the branches agree where the condition is an equality. That is asked on points of that
surface, for every case of the indices and in every branch of the other switches.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import KINKS, SWITCHES, Test, margins, nodes, tree_size
from linresp.expressions.arrays import is_table, source_of
from linresp.expressions.entrywise import varying
from linresp.expressions.numeric import InterpSlope, Wrap, evaluate, plain_symbols
from linresp.properties.answer import Answer, no, unknown, yes
from linresp.properties.domain import Array, Domain
from linresp.properties.templates import Nodes, Template, evaluate_freed, may_hide
from linresp.properties.zeros import as_power, excludes_zero

#: A node that may jump, and a whole-numbered level that changes where it does.
Switch = tuple[sp.Expr, sp.Expr]

#: The number of rays in all, and for each case of the indices.
_FEWEST_RAYS, _RAYS_PER_CASE = 96, 12
#: The cases whose rays are followed together, which bounds the memory.
_BUNDLE = 64
#: The model's units are unknown, so a ray is looked at from 1e-12 to 1e9 typical lengths.
_DISTANCES = np.geomspace(1e-12, 1e9, 106)
#: A ray takes one of its first few turns: a periodic switch loses its digits far out.
_TURNS = 8
#: Each round cuts a bracket into this many parts, until it is as narrow as rounding allows.
_PARTS, _ROUNDS = 8, 17
#: How far a ray's twin is tilted: enough to land elsewhere on the same sheet of the surface.
_TILT = 0.01
#: Gaps around the surface, as shares of the ray's length. A continuous formula changes much less
#: over each than over the next, even at a root or with a cutoff that is given to 7 digits.
_NEAR, _MIDDLE, _FAR = 1e-13, 1e-9, 1e-5
#: The factors that take a distance just before and just after the surface, for each gap.
_SIDES = 1 + np.outer([_NEAR, _MIDDLE, _FAR], [-1, 1]).reshape(6, 1)
#: What grows like 1/distance or faster is a pole, which no path crosses.
_POLE = 0.1 * _MIDDLE / _NEAR
#: A level that changes by more than this has turned. The least step is ½, that of heaviside at 0.
TURN = 0.25

#: Functions that stay finite across a pole of their argument, and jump there.
_BOUNDED = (sp.atan, sp.tanh, sp.erf, sp.erfc)
#: Across a jump, the change over a gap is more than this share of that over the next wider one.
_PERSISTS = 0.1
#: A part is constant along a surface if twins differ by less than this share of its change over
#: the far gap, on at least this share of the rays. The others have landed on another sheet.
_TIED, _TIED_RAYS = 1e-2, 0.25


class _Rays:
    """Rays through a template's variables, each for one of these cases of its constants.

    The second half are the twins of the first.
    """

    def __init__(self, domain: Domain, template: Template, cases: Array) -> None:
        random = np.random.default_rng(0)
        count = max(_FEWEST_RAYS, _RAYS_PER_CASE * cases.shape[1])
        lap, case = np.divmod(np.arange(count), cases.shape[1])
        # Rays come in opposite pairs. Every third pair starts at 0, where particles coincide.
        pair, sense = lap // 2, (-1.0) ** lap

        def with_twins(values: Array) -> Array:
            return np.append(values, values * random.normal(1, _TILT, count))

        self.case = np.tile(case, 2)
        self.origins: dict[sp.Symbol, Any] = dict(domain.parameters)
        self.origins.update(zip(template.constants, cases[:, self.case], strict=True))
        self.directions = {}
        for symbol, variable in template.variables.items():
            seen = domain.entries(source_of(variable), domain.typical)
            pool = np.nan_to_num(seen.ravel(), posinf=0, neginf=0)
            length = np.ptp(pool) or np.abs(pool).max() or 1.0
            origin = random.normal(random.choice(pool, count), _TILT * length)
            self.origins[symbol] = with_twins(origin * (pair % 3 > 0))
            direction = random.normal(0, length, count)[pair * cases.shape[1] + case]
            self.directions[symbol] = with_twins(sense * direction)
        #: A number in [0, 1) that picks one of the ray's turns.
        self.pick = np.tile(random.random(count), 2)

    def at(self, formula: sp.Expr, distances: Array) -> dict[sp.Symbol, Array]:
        """The formula's symbols at these distances, whose last axis runs over the rays."""
        return {
            s: self.origins[s] + distances * self.directions[s]
            if s in self.directions
            else self.origins[s]
            for s in plain_symbols(formula) & self.origins.keys()
        }

    def value(self, formula: sp.Expr, distances: Array) -> Array:
        shape = (*distances.shape[:-1], len(self.case))
        return evaluate([formula], self.at(formula, distances), shape)[0]

    def turns(self, level: sp.Expr, distances: Array) -> NDArray[np.bool_]:
        """Whether a whole-numbered level changes from each row of distances to the next."""
        return np.abs(np.diff(self.value(level, distances), axis=0)) > TURN

    def turn(self, level: sp.Expr) -> Array:
        """How far along each ray the level changes, or NaN if it does not."""
        turns = np.cumsum(self.turns(level, _DISTANCES[:, None]), axis=0)
        chosen = np.argmax(turns > self.pick * np.minimum(turns[-1], _TURNS), axis=0)
        low, high = _DISTANCES[chosen], _DISTANCES[chosen + 1]
        first = self.value(level, low)
        for _ in range(_ROUNDS):
            cuts = np.linspace(low, high, _PARTS + 1)
            stays = np.abs(self.value(level, cuts[1:-1]) - first) < TURN
            last = np.cumprod(stays, axis=0).sum(axis=0)
            low, high = np.choose([last, last + 1], cuts)
        return np.where(self.turns(level, low * _SIDES[:2])[0], low, np.nan)


def level_of(switch: sp.Expr) -> sp.Expr:
    """What is constant between a switch's jumps."""
    if isinstance(switch, Wrap | sp.Mod):
        return (switch - switch.args[0]) / switch.args[1]
    return switch


def divisors_across(node: sp.Basic) -> list[sp.Expr]:
    """The functions at whose zeros a bounded function, as in atan(1/x), meets a pole."""
    factors = sp.Mul.make_args(node.args[0]) if isinstance(node, _BOUNDED) else ()
    return [base for base, exponent in map(as_power, factors) if exponent.is_negative]


def switches_in(formulas: Sequence[sp.Expr], varies: Test) -> Iterator[Switch]:
    """The switches and the suspects among the nodes that vary.

    A suspect, such as the kink in x/abs(x), jumps only by way of the rest of the formula.
    """
    parts = list(filter(varies, nodes(*formulas)))
    divides = any(n.is_Pow and not n.exp.is_positive and varies(n.base) for n in parts)
    for node in parts:
        if isinstance(node, SWITCHES):
            yield node, level_of(node)
        is_suspect = isinstance(node, sp.atan2) or (divides and isinstance(node, KINKS))
        for margin in filter(varies, margins(node) if is_suspect else divisors_across(node)):
            yield node, sp.sign(margin, evaluate=False)


def _is_step(value: Array, error: Array) -> NDArray[np.bool_]:
    """Whether a finite difference persists as the gap closes. The axes are (gap, side, point)."""
    near, middle, _ = np.abs(value[:, 1] - value[:, 0])
    approach = np.abs(value[2] - value[1]).sum(axis=0)
    sizes = np.abs(value).max(axis=1)
    stands_out = middle > _PERSISTS * approach + error[1].sum(axis=0)
    closes = near < _PERSISTS * middle
    return stands_out & ~closes & ~(sizes[0] > _POLE * sizes[1:].max(axis=0))


class _Surface:
    """The points at which one switch of a template turns."""

    def __init__(self, switch: sp.Expr, level: sp.Expr, rays: _Rays) -> None:
        self.switch, self.rays = switch, rays
        self.distances = rays.turn(level)
        self.found = np.isfinite(self.distances)
        self.varies = varying(rays.directions.keys())

    def before(self, node: sp.Expr, gap: float = _NEAR) -> Array:
        """The node's value on each ray, just short of the surface."""
        return self.rays.value(node, self.distances * (1 - gap))

    def _keeps_sign(self, margin: sp.Expr, is_fixed: Test, asked: NDArray[np.bool_]) -> bool:
        """Whether a margin cannot be zero on these rays, given its parts that are fixed."""

        def known(node: sp.Expr) -> Any:
            return self.before(node) if is_fixed(node) else None

        return bool(np.all(excludes_zero(margin, known, self.rays.origins) | ~asked))

    def is_complete(self) -> bool:
        """Whether each case of the indices has a point, or else a switch that cannot turn."""
        node, missed = self.switch, ~np.isin(self.rays.case, self.rays.case[self.found])
        if not (isinstance(node, SWITCHES) and missed.any()):
            return True
        is_sign = isinstance(node, sp.Heaviside | sp.sign)
        return is_sign and self._keeps_sign(node.args[0], lambda n: not self.varies(n), missed)

    def breaks(self, formulas: Sequence[sp.Expr], free: Nodes = (), kept: Nodes = ()) -> Answer:
        """Whether some formula differs between the two sides, in some branch of the free nodes."""
        shape, is_seen = (len(_SIDES), self.found.sum()), False
        for formula in formulas:
            own = self.rays.at(formula, self.distances * _SIDES[:, None])
            values = {s: v if is_table(s) else v[..., self.found] for s, v in own.items()}
            value, error = evaluate_freed(formula, values, shape, free, kept)
            if _is_step(*np.reshape([value, error], (2, 3, 2, -1))).any():
                return yes("the branches differ")
            is_seen |= bool(np.isfinite(value).any())
        return no("the branches agree") if is_seen else unknown("the branches have no value")

    def _is_tied(self, node: sp.Expr) -> bool:
        """Whether the node keeps its value along the surface."""
        here, twin = self.before(node).reshape(2, -1)
        change = np.abs(self.before(node, _FAR)[: len(here)] - here)
        same = np.abs(here - twin) <= _TIED * (change + _FAR * np.abs(here))
        return bool(same.sum() > _TIED_RAYS * np.isfinite(here + twin).sum())

    def in_every_branch(self, formulas: Sequence[sp.Expr]) -> Answer:
        """Whether the formulas break once all that the surface does not settle is set free."""
        own, free, kept = set(nodes(self.switch)), set[sp.Basic](), {self.switch}

        def is_settled(node: sp.Expr) -> bool:
            return not self.varies(node) or (free.isdisjoint(nodes(node)) and self._is_tied(node))

        for node in sorted(filter(self.varies, nodes(*formulas)), key=tree_size):
            if node in own or not may_hide(node, lambda n: self.before(n)[self.found]):
                continue
            has_branches = isinstance(node, (sp.Heaviside, sp.sign, *KINKS))
            is_fixed = all(
                is_settled(margin)
                or (has_branches and self._keeps_sign(margin, is_settled, self.found))
                for margin in margins(node)
            )
            (kept if is_fixed else free).add(node)
        return self.breaks(formulas, free, kept)


@np.errstate(all="ignore")
def _at_switch(template: Template, switches: list[Switch], switch: Switch, rays: _Rays) -> Answer:
    """Whether the template jumps on the surface of one of its switches."""
    surface = _Surface(*switch, rays)
    if not surface.found.any():
        is_complete = surface.is_complete()
        return no("it cannot turn") if is_complete else unknown("its switch was not found")
    sides = surface.distances * _SIDES[:2]
    turning = {node for node, level in switches if rays.turns(level, sides).any()}
    # The other terms are continuous here, and a steep one could hide a jump.
    formulas = [
        sp.Add(*(t for t in sp.Add.make_args(formula) if not turning.isdisjoint(nodes(t))))
        for formula in template.formulas
    ]
    formulas = [formula for formula in formulas if formula != 0]
    seen = surface.breaks(formulas)
    if seen.is_yes:
        return yes("a jump at half the box" if isinstance(surface.switch, Wrap) else "a jump")
    if seen.is_no and surface.is_complete() and surface.in_every_branch(formulas).is_no:
        return seen
    return unknown("a switch whose branches may not agree")


def at_switches(domain: Domain, template: Template, is_asked: Test) -> Iterator[Answer]:
    """Whether the template jumps, at each switch whose level is asked for."""
    switches = list(switches_in(template.formulas, varying(template.variables.keys())))
    asked = [(node, level) for node, level in switches if is_asked(level)]
    if any(isinstance(node, InterpSlope) for node, _ in asked):
        # A few rays would see only a few of its points.
        yield unknown("the slope of interp")
    elif asked:
        cases = template.cases(domain)
        for first in range(0, cases.shape[1], _BUNDLE):
            rays = _Rays(domain, template, cases[:, first : first + _BUNDLE])
            yield from (_at_switch(template, switches, switch, rays) for switch in asked)
