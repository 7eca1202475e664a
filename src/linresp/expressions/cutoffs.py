"""Finds the distance beyond which a term in two indices no longer depends on the state.

This follows from the term's structure alone. Each comparison, minimum or maximum that a large
distance decides is replaced by its outcome there, and what is left must be constant.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import sympy as sp

from linresp.expressions.algebra import rebuilt
from linresp.expressions.arrays import At, Total, index, indices_in
from linresp.expressions.entrywise import reindexed
from linresp.expressions.numeric import Wrap

Test = Callable[[sp.Basic], bool]
#: The indices of the outer and of the inner loop over particles.
ROW, COLUMN = index(0), index(1)
#: A particle goes into 2^axes cells, which stops paying in more dimensions than these.
_MAX_AXES = 3


@dataclass(frozen=True)
class Axis:
    """A coordinate of the particle ROW, and its period if the nearest image is taken."""

    coordinate: sp.Expr
    period: sp.Expr | None


@dataclass(frozen=True)
class Metric:
    """A Euclidean distance between the particles ROW and COLUMN, however it is spelt."""

    key: frozenset[Axis]
    axes: tuple[Axis, ...] = field(compare=False)
    square: sp.Expr = field(compare=False)


@dataclass(frozen=True)
class Cutoff:
    """The squared cutoff is the largest of `squares`, provided that all `scales` are positive.

    Both are constants, which may depend on the indices.
    """

    squares: tuple[sp.Expr, ...] = ()
    scales: tuple[sp.Expr, ...] = ()

    def __or__(self, other: Cutoff) -> Cutoff:
        squares, scales = self.squares + other.squares, self.scales + other.scales
        return Cutoff(tuple(dict.fromkeys(squares)), tuple(dict.fromkeys(scales)))


@dataclass(frozen=True)
class Tail:
    """What some terms are beyond a cutoff."""

    metric: Metric
    cutoff: Cutoff
    values: tuple[sp.Expr, ...]


@dataclass(frozen=True)
class _Crossing:
    """Beyond the cutoff, an expression keeps one sign."""

    metric: Metric
    cutoff: Cutoff
    is_positive: bool


def _parted(parts: Sequence[sp.Expr], test: Test) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The parts that fail the test, and those that pass."""
    return [p for p in parts if not test(p)], [p for p in parts if test(p)]


def _factored(term: sp.Expr, varies: Test) -> tuple[sp.Expr, sp.Expr]:
    """A product's constant factor, and the rest."""
    fixed, moving = _parted(sp.Mul.make_args(term), varies)
    return sp.Mul(*fixed), sp.Mul(*moving)


def _nearest_image(difference: sp.Expr) -> tuple[sp.Expr, sp.Expr | None]:
    """(d, L) for wrap(d, L), also as d − L floor(d/L + ½) or as mod(d + L/2, L) − L/2."""
    if isinstance(difference, Wrap):
        return difference.args[0], difference.args[1]
    for term in sp.Add.make_args(difference):
        rest = difference - term
        if isinstance(term, sp.Mod) and rest == -term.args[1] / 2:
            return term.args[0] + rest, term.args[1]
        for factor in sp.Mul.make_args(term):
            if isinstance(factor, sp.floor):
                period = -term / factor
                if factor.args[0] == rest / period + sp.S.Half:
                    return rest, period
    return difference, None


def _axis(square: sp.Expr, varies: Test) -> Axis | None:
    """The axis, if this is the square of the two particles' difference along one."""
    base, exponent = square.as_base_exp()
    difference, period = _nearest_image(base)
    if exponent != 2 or (period is not None and (varies(period) or indices_in(period))):
        return None
    parts = _parted(sp.Add.make_args(difference), lambda part: COLUMN in indices_in(part))
    own, other = (sp.Add(*side) for side in parts)
    if indices_in(own) != {ROW} or reindexed(own, {ROW: COLUMN}) != -other:
        return None
    return Axis(-own if own.could_extract_minus_sign() else own, period)


def _metric(squares: Sequence[sp.Expr], varies: Test) -> Metric | None:
    axes = tuple(axis for square in squares if (axis := _axis(square, varies)))
    if not len(squares) == len(set(axes)) <= _MAX_AXES:
        return None
    return Metric(frozenset(axes), axes, sp.Add(*squares))


def _crossing(expression: sp.Expr, varies: Test) -> _Crossing | None:
    """For a constant plus a multiple of r², or of a positive power of another such sum."""
    fixed, moving = _parted(sp.Add.make_args(expression), varies)
    factored = [_factored(term, varies) for term in moving]
    if len({scale for scale, _ in factored}) != 1:
        return None
    scale, rests = factored[0][0], [rest for _, rest in factored]
    # A parameter is taken to be positive. If it turns out not to be, the cutoff is infinite.
    rises = not scale.could_extract_minus_sign()
    assumed, level = Cutoff(scales=(scale if rises else -scale,)), -sp.Add(*fixed) / scale
    if metric := _metric(rests, varies):
        return _Crossing(metric, assumed | Cutoff(squares=(level,)), rises)
    base, exponent = rests[0].as_base_exp()
    if len(rests) > 1 or not (base.is_Add and exponent.is_Number and exponent > 0):
        return None
    inner = _crossing(base - sp.Abs(level, evaluate=False) ** (1 / exponent), varies)
    if inner is None or not inner.is_positive:
        return None
    return _Crossing(inner.metric, assumed | inner.cutoff, rises)


def _decided(choice: sp.Piecewise) -> sp.Expr:
    """The choice without the branches that a condition on numbers rules out."""
    kept = []
    for pair in choice.args:
        condition = pair.cond
        if condition.is_Relational and all(side.is_Number for side in condition.args):
            condition = condition.func(*condition.args)
        if condition is not sp.false:
            kept.append(rebuilt(pair, (pair.expr, condition)))
        if condition is sp.true:
            break
    if kept and kept[-1].cond is sp.true and len({pair.expr for pair in kept}) == 1:
        return kept[0].expr
    return rebuilt(choice, tuple(kept)) if kept else choice


def tail_of(terms: Sequence[sp.Expr], varies: Test) -> Tail | None:
    """The terms' constant values beyond a cutoff, if they have any.

    The metric is that of the first comparison which has one.
    """
    found: list[_Crossing] = []

    def outcome(excess: sp.Expr, if_positive: sp.Expr, otherwise: sp.Expr) -> sp.Expr | None:
        crossing = _crossing(excess, varies)
        if crossing is None or (found and crossing.metric != found[0].metric):
            return None
        found.append(crossing)
        return if_positive if crossing.is_positive else otherwise

    @functools.cache
    def far(node: sp.Basic) -> sp.Basic:
        if isinstance(node, At | Total) or not varies(node):
            return node
        node, value = rebuilt(node, tuple(map(far, node.args))), None
        if isinstance(node, sp.Heaviside):
            value = outcome(node.args[0], sp.S.One, sp.S.Zero)
        elif isinstance(node, sp.Max | sp.Min) and len(node.args) == 2:
            a, b = node.args
            value = outcome(a - b if isinstance(node, sp.Max) else b - a, a, b)
        elif isinstance(node, sp.Piecewise):
            value = _decided(node)
        return node if value is None else value

    values = tuple(map(far, terms))
    if not found or any(map(varies, values)):
        return None
    cutoff = functools.reduce(Cutoff.__or__, (crossing.cutoff for crossing in found))
    return Tail(found[0].metric, cutoff, values)
