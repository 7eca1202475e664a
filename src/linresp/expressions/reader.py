"""One entry of a model, given as text, as a number or in SymPy, in the internal symbols."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions import algebra
from linresp.expressions.algebra import FUNCTIONS, ExpressionError
from linresp.expressions.arrays import index
from linresp.expressions.averages import STATISTICS
from linresp.expressions.entrywise import moving_loops
from linresp.expressions.numeric import count_trips, extent
from linresp.expressions.parser import MAX_NESTING, parse
from linresp.expressions.scope import MAX_TRIPS, Access, Scope, canonical
from linresp.inputs.text import shown
from linresp.inputs.values import exact_number


@contextmanager
def refusal(value: Any, what: str) -> Iterator[None]:
    """Put the entry and its text in front of an ExpressionError's cause."""
    try:
        yield
    except ExpressionError as error:
        subject = f"{what}: {shown(value)}" if isinstance(value, str) else what
        raise InputError(f"{subject} {error}{'' if str(error)[-1] == '?' else '.'}") from None
    except RecursionError:
        raise InputError(f"{what} is nested too deeply.") from None


class ExpressionReader:
    """Reads entries that may use what a scope names."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self._known: dict[Any, sp.Expr] = {}

    def read(self, value: Any, what: str) -> sp.Expr:
        """The expression for an entry, which `what` names in a refusal."""
        if value is None or (isinstance(value, str) and not value.strip()):
            raise InputError(f"{what} is empty.")
        if isinstance(value, list | tuple | Mapping | sp.MatrixBase):
            # In YAML, "- - x" is a list inside a list.
            is_single = isinstance(value, list) and len(value) == 1
            advice = "; a leading minus takes no space after it" if is_single else ""
            raise InputError(f"{what} must be one expression, not {shown(value)}{advice}.")
        if callable(value) and not isinstance(value, sp.Basic):
            raise InputError(f"{what} is a Python function; give text or a SymPy expression.")
        if not isinstance(value, str | sp.Basic):
            return sp.Rational(exact_number(value, what))
        with refusal(value, what):
            return self.expression(value)

    def expression(self, value: str | sp.Basic) -> sp.Expr:
        """Read text or a SymPy expression. A refusal gives the cause alone."""
        if not isinstance(value, str):
            return algebra.checked(self._convert(value, 0))
        if value not in self._known:
            self._known[value] = parse(value, self.scope)
        return self._known[value]

    def _convert(self, node: sp.Basic, depth: int) -> sp.Expr:
        if node not in self._known:
            # A bracket in text makes up to three levels of the tree.
            if depth > 3 * MAX_NESTING:
                raise ExpressionError("is nested too deeply")
            self._known[node] = self._rebuild(node, lambda part: self._convert(part, depth + 1))
        return self._known[node]

    def _rebuild(self, node: sp.Basic, convert: Callable[[sp.Basic], sp.Expr]) -> sp.Expr:
        scope = self.scope
        is_entry = isinstance(node, sp.Indexed) and canonical(str(node)) not in scope.names
        if is_entry and scope.declares(name := canonical(str(node.base))):
            return scope.entry(name, list(map(convert, node.indices)))
        if node.is_Symbol or isinstance(node, sp.Indexed | sp.Idx):
            return scope.value(node.name)
        if node.is_Rational or node is sp.pi:
            return node
        if node is sp.true or node is sp.false:
            return sp.Integer(bool(node))
        if not node.args:
            if node.is_number and node.is_real:
                return sp.Rational(exact_number(node, "A constant"))
            raise ExpressionError(f"holds {node}, which is not a finite real number")
        if isinstance(node, sp.Piecewise):
            *branches, (last, otherwise) = node.args
            if otherwise is not sp.true:
                raise ExpressionError("has a Piecewise whose last condition is not True")
            result = convert(last)
            for branch in reversed(branches):
                value, condition = map(convert, branch.args)
                result = algebra.choose(condition, value, result)
            return result
        if isinstance(node, sp.Derivative | sp.Integral | sp.Sum | sp.Product):
            raise ExpressionError(f"holds an unevaluated {type(node).__name__}; call .doit() first")
        name = type(node).__name__
        response = scope.averages and scope.averages.response
        if name == "response" and response and len(node.args) == 2:
            return response(*map(str, node.args))
        if name == "interp":
            return scope.interp(convert(node.args[0]), *map(str, node.args[1:]))
        arguments = list(map(convert, node.args))
        if name in STATISTICS:
            return scope.statistic(name, arguments, str(node))
        return _combine(node, arguments)


def _sinc(x: sp.Expr) -> sp.Expr:
    ratio = algebra.call("sin", x) * algebra.reciprocal(x)
    return algebra.choose(algebra.compare(x, "!=", sp.S.Zero), ratio, sp.S.One)


#: How to build those of SymPy's nodes that are not among the FUNCTIONS, or differ from them.
_BUILDERS: dict[type, Callable[..., sp.Expr]] = {
    sp.Add: sp.Add,
    sp.Pow: algebra.power,
    **dict.fromkeys((sp.Mul, sp.And), lambda *factors: algebra.product(factors)),
    sp.Or: lambda *conditions: algebra.either(conditions),
    sp.Not: lambda condition: 1 - condition,
    sp.ITE: lambda condition, inside, outside: condition * inside + (1 - condition) * outside,
    sp.Heaviside: functools.partial(sp.Heaviside, evaluate=False),
    sp.sinc: _sinc,
    sp.frac: lambda x: algebra.call("mod", x, sp.S.One),
    sp.acot: lambda x: algebra.call("atan", algebra.reciprocal(x)),
    # Symbols are real here, whatever SymPy was told when it differentiated abs(x).
    **dict.fromkeys((sp.re, sp.conjugate), lambda x: x),
    sp.im: lambda x: sp.S.Zero,
}


def _combine(node: sp.Basic, arguments: list[sp.Expr]) -> sp.Expr:
    """A node of the same kind as `node`, on converted arguments."""
    name = type(node).__name__
    if build := _BUILDERS.get(type(node)):
        return build(*arguments)
    if node.is_Relational:
        return algebra.compare(arguments[0], node.rel_op, arguments[1])
    if isinstance(node, sp.log) and len(arguments) == 2:
        above, below = (algebra.call("log", argument) for argument in arguments)
        return above * algebra.reciprocal(below)
    if name in FUNCTIONS and not isinstance(node, sp.core.function.AppliedUndef):
        return algebra.call(name, *arguments)
    raise ExpressionError(f"uses {name}, which a model cannot hold")


def _moved_by(access: Access) -> set[sp.Symbol]:
    """The indices that move the entry, also through the bounds of a sum."""
    return {i for i, _, _ in moving_loops(access.value, access.loops)}


def index_ranges(
    scope: Scope, names: Sequence[str], read: Callable[[Scope], object]
) -> list[range]:
    """The range of each named index in which every entry that `read` uses exists.

    A range starts at 0 or later. An index that wraps goes once round its axis.
    """
    accesses: list[Access] = []
    trial = replace(scope, accesses=accesses, shared=replace(scope.shared, uses={}))
    for name in names:
        trial = trial.inside(name, 0, 1)
    read(trial)
    outer, stops = [index(depth) for depth in range(len(names))], []
    for name, own in zip(names, outer, strict=True):
        moved = [access for access in accesses if own in _moved_by(access)]
        if not moved:
            raise ExpressionError(f"has no array whose index holds {name}, to give it a range")
        stops.append(max(a.high - min(0, extent(a.value, a.loops)[0]) for a in moved))
    box = tuple((i, sp.S.Zero, sp.Integer(stop)) for i, stop in zip(outer, stops, strict=True))
    accesses = [a._replace(loops=box + a.loops[len(box) :]) for a in dict.fromkeys(accesses)]
    if max(count_trips(box), *(count_trips(a.loops) for a in accesses)) > MAX_TRIPS:
        raise ExpressionError(f"has more terms than the limit of {MAX_TRIPS:,}")
    exists = np.ones(stops, dtype=bool)
    for access in accesses:
        if _moved_by(access).intersection(outer):
            for block in access.faults():
                exists[*block[1 : 1 + len(box)].astype(int)] = False
    if not exists.any():
        raise ExpressionError(f"has an index out of range at every {' and '.join(names)}")
    ranges = [range(own.min(), own.max() + 1) for own in np.nonzero(exists)]
    if not exists[np.ix_(*ranges)].all():
        raise ExpressionError(
            f"has its indices in range only for some {' and '.join(names)} between the least and "
            "the greatest; fill the gaps with where(condition, ..., 0)"
        )
    return ranges
