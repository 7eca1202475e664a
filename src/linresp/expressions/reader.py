"""One entry of a model, given as text, as a number or in SymPy, in the internal symbols."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import sympy as sp

from linresp.errors import InputError
from linresp.expressions import algebra
from linresp.expressions.algebra import FUNCTIONS, ExpressionError
from linresp.expressions.averages import STATISTICS
from linresp.expressions.parser import MAX_NESTING, parse
from linresp.expressions.scope import Names, Scope, canonical
from linresp.inputs.text import shown
from linresp.inputs.values import exact_number, parse_count

MAX_ENTRIES = 100_000
Sizes = Mapping[str, int]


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


def read_entry(scope: Scope, value: Any, what: str) -> sp.Expr:
    """The expression for an entry that may use what the scope names. `what` starts a refusal."""
    if value is None or (isinstance(value, str) and not value.strip()):
        raise InputError(f"{what} is empty.")
    if isinstance(value, list | tuple | Mapping | sp.MatrixBase):
        # In YAML, "- - x" is a list inside a list.
        is_single = isinstance(value, list) and len(value) == 1
        advice = "; a leading minus takes no space after it" if is_single else ""
        raise InputError(f"{what} must be one expression, not {shown(value)}{advice}.")
    if isinstance(value, str | sp.Basic):
        with refusal(value, what):
            return read_expression(scope, value)
    if callable(value):
        raise InputError(f"{what} is a Python function; give text or a SymPy expression.")
    return sp.Rational(exact_number(value, what))


def size_names(sizes: Sizes) -> dict[str, sp.Expr]:
    """The sizes, as the names of a Scope."""
    return {canonical(name): sp.Integer(size) for name, size in sizes.items()}


def read_count(value: Any, what: str, sizes: Sizes, least: int = 1, most: int = MAX_ENTRIES) -> int:
    """A whole number, which may be a formula in the sizes."""
    return parse_count(read_entry(Scope(size_names(sizes)), value, what), what, least, most)


def first_held(expression: sp.Expr, names: Names) -> str:
    """The first name, in alphabetical order, of these symbols in the expression, or else ""."""
    return min(map(names.__getitem__, algebra.symbols_in(expression) & names.keys()), default="")


def require_constant(expression: sp.Expr, variables: Names, what: str) -> None:
    """Refuse an expression that holds one of these variables."""
    if name := first_held(expression, variables):
        raise InputError(f"{what} must be a constant, but depends on {name!r}.")


def read_expression(scope: Scope, value: str | sp.Basic) -> sp.Expr:
    """Read text or a SymPy expression. A refusal gives the cause alone."""
    if not isinstance(value, str):
        return algebra.checked(_converted(scope, value, 0))
    if value not in scope.known:
        scope.known[value] = parse(value, scope)
    return scope.known[value]


def _converted(scope: Scope, node: sp.Basic, depth: int) -> sp.Expr:
    if node not in scope.known:
        # A bracket in text makes up to three levels of the tree.
        if depth > 3 * MAX_NESTING:
            raise ExpressionError("is nested too deeply")
        scope.known[node] = _rebuilt(scope, node, lambda part: _converted(scope, part, depth + 1))
    return scope.known[node]


def _rebuilt(scope: Scope, node: sp.Basic, convert: Callable[[sp.Basic], sp.Expr]) -> sp.Expr:
    is_entry = isinstance(node, sp.Indexed) and canonical(str(node)) not in scope.names
    if is_entry and scope.declares(name := canonical(str(node.base))):
        return scope.entry(name, list(map(convert, node.indices)))
    if node.is_Symbol or isinstance(node, sp.Indexed | sp.Idx):
        return scope.value(node.name)
    if node.is_Rational or node is sp.pi:
        return node
    if node in (sp.true, sp.false):
        return sp.Integer(bool(node))
    if not node.args:
        if node.is_number and node.is_real:
            return sp.Rational(exact_number(node, "A constant"))
        raise ExpressionError(f"holds {node}, which is not a finite real number")
    if node.is_Piecewise:
        *branches, (last, otherwise) = node.args
        if otherwise is not sp.true:
            raise ExpressionError("has a Piecewise whose last condition is not True")
        result = convert(last)
        for value, condition in reversed(branches):
            result = algebra.choose(convert(condition), convert(value), result)
        return result
    name = type(node).__name__
    if isinstance(node, sp.Derivative | sp.Integral | sp.Sum | sp.Product):
        raise ExpressionError(f"holds an unevaluated {name}; call .doit() first")
    if name == "response" and scope.response and len(node.args) == 2:
        return scope.response(*map(str, node.args))
    if name == "interp":
        return scope.interp(convert(node.args[0]), *map(str, node.args[1:]))
    arguments = list(map(convert, node.args))
    if name in STATISTICS:
        return scope.statistic(name, arguments, str(node))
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
