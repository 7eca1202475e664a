"""Build expressions that hold only the nodes in OPERATIONS, and only real, finite constants.

Text and SymPy input both come through here. SymPy works over the complex numbers and with
integers of any size, so it is kept from the steps where that matters: powers and functions of
constants are taken in double precision, and non-smooth functions are left unevaluated.

Numbers are stored as fractions, so that 0.5 and 1/2 give the same model.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Set

import sympy as sp
from sympy.functions.elementary import piecewise

from linresp.errors import InputError
from linresp.expressions.arrays import At, Polyline, Total, exact, shape_of
from linresp.expressions.numeric import (
    ELEMENTARY,
    OPERATIONS,
    ExprCondPair,
    Interp,
    InterpSlope,
    Piecewise,
    Wrap,
    evaluate,
)

Test = Callable[[sp.Basic], bool]

_MAX_EXPONENT = 1000

#: Nodes that jump, and nodes that are continuous but have a kink. A choice turns on a switch.
SWITCHES = (sp.sign, sp.floor, sp.ceiling, sp.Mod, Wrap, sp.Heaviside, InterpSlope)
JUMPS = (*SWITCHES, sp.Piecewise)
KINKS = (sp.Abs, sp.Min, sp.Max)
#: Every node that is made of pieces.
PIECED = (*JUMPS, *KINKS, Interp)
_ROUGH = (*PIECED, sp.atan2)

_OUT_OF_RANGE = "has a constant outside the range of double precision"


class ExpressionError(InputError):
    """A fault in an expression, as in "divides by zero". The caller adds which entry it is."""


class TooMuchWork(ExpressionError):
    """The expression is too long or too intricate as it stands."""


def nodes(*expressions: sp.Basic, stop: Test | None = None) -> Iterator[sp.Basic]:
    """Every distinct subexpression, once. The inside of those that pass `stop` is left out."""
    seen = set()
    stack = list(reversed(expressions))
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if not (stop and stop(node)):
                stack.extend(reversed(node.args))
            yield node


def outermost(test: Test, *expressions: sp.Basic) -> Iterator[sp.Expr]:
    """The largest subexpressions that pass the test."""
    return filter(test, nodes(*expressions, stop=test))


def totals_in(*expressions: sp.Basic) -> list[Total]:
    """Every distinct `Total`, also those inside others."""
    return [node for node in nodes(*expressions) if isinstance(node, Total)]


def symbols_in(*expressions: sp.Basic) -> set[sp.Symbol]:
    """The symbols that they hold. Unlike `free_symbols`, it visits a shared part once."""
    return {node for node in nodes(*expressions) if node.is_Symbol}


@functools.lru_cache(maxsize=2**14)
def tree_size(node: sp.Basic) -> int:
    """The number of nodes, with a shared part counted each time."""
    return 1 + sum(map(tree_size, node.args))


def rebuilt(node: sp.Basic, arguments: tuple[sp.Basic, ...]) -> sp.Expr:
    """A node of the same kind on other arguments. One that is not smooth stays unevaluated."""
    if arguments == node.args:
        return node
    if node.is_Piecewise:
        return Piecewise.of(arguments)
    if isinstance(node, piecewise.ExprCondPair):
        return ExprCondPair(*arguments)
    if node.is_Relational or isinstance(node, _ROUGH):
        return node.func(*arguments, evaluate=False)
    return node.func(*arguments)


def with_arguments(node: sp.Basic, function: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """The node, `rebuilt` on a function of each of its arguments."""
    return rebuilt(node, tuple(map(function, node.args)))


def rewriting(test: Test, replace: Callable[[sp.Expr], sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """The map that replaces the largest parts that pass the test. It visits a shared part once."""

    @functools.cache
    def walk(node: sp.Expr) -> sp.Expr:
        return replace(node) if test(node) else rebuilt(node, tuple(map(walk, node.args)))

    return walk


def in_branches(choice: sp.Piecewise, function: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """Apply a function to each branch of a choice."""
    pairs = tuple(ExprCondPair(function(value), condition) for value, condition in choice.args)
    return sp.S.Zero if all(pair.expr == 0 for pair in pairs) else rebuilt(choice, pairs)


def is_whole_power(node: sp.Basic) -> bool:
    """Whether a node is a power whose exponent is a positive whole number."""
    return bool(node.is_Pow and node.exp.is_Integer and node.exp > 0)


def deciders(node: sp.Basic) -> Sequence[sp.Basic]:
    """What decides on which of its pieces a node is: a choice's conditions, or the arguments."""
    return [pair.cond for pair in node.args] if node.is_Piecewise else node.args


def margins(node: sp.Expr) -> list[sp.Expr]:
    """The functions whose signs select the branch of a comparison, a sign or a kink."""
    if isinstance(node, sp.Max | sp.Min):
        return [a - b for a, b in itertools.combinations(node.args, 2)]
    return [node.args[0]]


def _is_constant(expression: sp.Basic) -> bool:
    """Whether the expression is one number. An array is not, even if it holds no symbol."""
    return not (shape_of(expression) or symbols_in(expression))


def _value(constant: sp.Expr) -> float:
    return float(evaluate([checked(constant)], {})[0])


def _decimal(value: float) -> sp.Expr:
    if math.isinf(value):
        raise ExpressionError("has a constant that is infinite or too large for double precision")
    if math.isnan(value):
        raise ExpressionError("has a constant with no real value")
    return exact(value)


def checked(expression: sp.Expr) -> sp.Expr:
    """The expression, once it is known to hold nothing that the kernel cannot compute."""
    long_fractions = {}
    for node in nodes(expression):
        if node.is_Rational:
            if node != 0 and not 0 < abs(float(node)) < math.inf:
                raise ExpressionError(_OUT_OF_RANGE)
            if node.q.bit_length() > 1200:
                long_fractions[node] = _decimal(float(node))
        elif node.is_Pow and node.exp.is_Number and abs(node.exp) > _MAX_EXPONENT:
            raise ExpressionError(f"has an exponent beyond the limit of {_MAX_EXPONENT}")
        elif isinstance(node, At | Total | Polyline | sp.Tuple):
            continue
        elif not node.args:
            if not (node.is_Symbol or node.is_NumberSymbol or node is sp.true):
                raise ExpressionError("has a part with no finite real value")
        elif type(node) not in OPERATIONS:
            raise ExpressionError(f"needs {type(node).__name__}, which a model cannot hold")
    return expression.xreplace(long_fractions) if long_fractions else expression


def product(factors: Iterable[sp.Expr]) -> sp.Expr:
    """The product. Numbers are multiplied first, so that they cannot grow without limit."""
    number, others = sp.S.One, []
    for factor in factors:
        coefficient, rest = factor.as_coeff_Mul()
        number *= coefficient
        if max(number.p.bit_length(), number.q.bit_length()) > 4000:
            number = checked(number)
        others.append(rest)
    return number * sp.Mul(*others)


def factored(term: sp.Expr, test: Test) -> tuple[sp.Expr, sp.Expr]:
    """The product of the factors that pass the test, and that of the others."""
    passed, others = sp.sift(sp.Mul.make_args(term), test, binary=True)
    return sp.Mul(*passed), sp.Mul(*others)


def _split(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A positive constant factor, and the rest."""
    constant, rest = factored(expression, _is_constant)
    return (constant, rest) if _value(constant) > 0 else (-constant, -rest)


def _constant_power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if _value(base) == 0 and exponent < 0:
        raise ExpressionError("divides by zero")
    value = float(evaluate([sp.Pow(base, exponent, evaluate=False)], {})[0])
    if math.isinf(value) or (value == 0 and base != 0):
        raise ExpressionError(_OUT_OF_RANGE)
    rounded = _decimal(value)
    is_short = base.is_Rational and max(abs(base.p), base.q) < 10**6
    if (exponent.is_Integer and abs(exponent) <= 64) or (is_short and abs(exponent) == sp.S.Half):
        return checked(base**exponent)
    return rounded


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Raise to a power, with constants worked out in double precision."""
    if _is_constant(exponent):
        if not exponent.is_Rational:
            exponent = _decimal(_value(exponent))
        if _is_constant(base):
            return _constant_power(base, exponent)
        if abs(exponent) > _MAX_EXPONENT:
            raise ExpressionError(f"has an exponent beyond the limit of {_MAX_EXPONENT}")
    elif _is_constant(base):
        if base == -1:
            return base**exponent
        if _value(base) <= 0:
            raise ExpressionError("raises a constant that is not positive to a varying power")
        return call("exp", call("log", base) * exponent)
    constant, rest = _split(base)
    if constant != 1:
        return power(constant, exponent) * power(rest, exponent)
    if base.is_Pow and base.exp.is_Rational and exponent.is_Rational and not exponent.is_Integer:
        inner = _absolute(base.base) if base.exp.is_even else base.base
        return power(inner, base.exp * exponent)
    return checked(base**exponent)


def reciprocal(divisor: sp.Expr) -> sp.Expr:
    """Divide 1 by an expression."""
    return power(divisor, sp.S.NegativeOne)


def _apply(function: type, *arguments: sp.Expr) -> sp.Expr:
    if function in (sp.Mod, Wrap) and arguments[1] == 0:
        raise ExpressionError("divides by zero")
    if all(map(_is_constant, arguments)):
        if function in (sp.sin, sp.cos, sp.tan, sp.cot):
            turns = arguments[0] / sp.pi
            if turns.is_Rational and 12 % turns.q == 0:
                return checked(function(*arguments))
        return _decimal(_value(function(*arguments, evaluate=False)))
    if function in _ROUGH:
        return function(*arguments, evaluate=False)
    return checked(function(*arguments))


def _absolute(argument: sp.Expr) -> sp.Expr:
    if _is_constant(argument):
        return argument if _value(argument) >= 0 else -argument
    if argument.is_extended_real:
        return _apply(sp.Abs, argument)
    # SymPy would bring in the real and imaginary parts of, say, log(x).
    return _apply(sp.Max, argument, -argument)


def _logarithm(argument: sp.Expr) -> sp.Expr:
    # Without the split, SymPy would turn exp(1e9 log(9x)) into an integer of 1e9 digits.
    constant, rest = _split(argument)
    return _apply(sp.log, constant) + _apply(sp.log, rest)


def compare(left: sp.Expr, relation: str, right: sp.Expr) -> sp.Expr:
    """The indicator of a relation: 1 where it holds, and 0 elsewhere."""
    if relation == "!=":
        return 1 - compare(left, "==", right)
    if relation == "==":
        return compare(left, "<=", right) * compare(left, ">=", right)
    excess = left - right if relation.startswith(">") else right - left
    return _apply(sp.Heaviside, excess, sp.Integer(relation.endswith("=")))


def is_condition(node: sp.Expr) -> bool:
    """Whether an expression is made of comparisons, so that its value is 0 or 1."""
    if node.is_Add:
        return node.as_coeff_Add()[0] == 1 and is_condition(1 - node)
    if node.is_Mul or node.is_Piecewise:
        return all(is_condition(part if node.is_Mul else part.expr) for part in node.args)
    if is_whole_power(node):
        return is_condition(node.base)
    return (node.args[1] if isinstance(node, sp.Heaviside) else node) in (0, 1)


def either(conditions: Iterable[sp.Expr]) -> sp.Expr:
    """The condition that at least one of these holds."""
    return 1 - sp.Mul(*(1 - condition for condition in conditions))


def choose(condition: sp.Expr, inside: sp.Expr, outside: sp.Expr) -> sp.Expr:
    """Take `inside` where the condition is 1. The branch that is not taken may be undefined."""
    if _is_constant(condition):
        return inside if _value(condition) else outside
    holds = sp.StrictGreaterThan(condition, sp.S.Half, evaluate=False)
    return Piecewise.of([(inside, holds), (outside, sp.true)])


def _one_over(function: type) -> Callable[[sp.Expr], sp.Expr]:
    return lambda x: reciprocal(_apply(function, x))


#: How to build each function that a model may call.
FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    **{
        f.__name__.lower(): functools.partial(_apply, f)
        for f in (*ELEMENTARY, sp.atan2, sp.Mod, Wrap, sp.Min, sp.Max)
    },
    "sec": _one_over(sp.cos),
    "csc": _one_over(sp.sin),
    "sech": _one_over(sp.cosh),
    "csch": _one_over(sp.sinh),
    "coth": _one_over(sp.tanh),
    "log": _logarithm,
    "log2": lambda x: _logarithm(x) / _logarithm(sp.S(2)),
    "log10": lambda x: _logarithm(x) / _logarithm(sp.S(10)),
    "sqrt": lambda x: power(x, sp.S.Half),
    "cbrt": lambda x: _apply(sp.sign, x) * power(_absolute(x), sp.Rational(1, 3)),
    "pow": power,
    "hypot": lambda x, y: power(power(x, sp.S(2)) + power(y, sp.S(2)), sp.S.Half),
    "abs": _absolute,
    "heaviside": lambda x: _apply(sp.Heaviside, x, sp.S.Half),
    "indicator": lambda condition: condition,
    "where": choose,
}
FUNCTIONS |= {"arc" + n[1:]: f for n, f in FUNCTIONS.items() if n[:4] in ("asin", "acos", "atan")}
FUNCTIONS |= {name.title(): FUNCTIONS[name] for name in ("abs", "min", "max", "mod", "heaviside")}
FUNCTIONS |= {"ln": FUNCTIONS["log"], "sgn": FUNCTIONS["sign"], "ceil": FUNCTIONS["ceiling"]}


def call(name: str, *arguments: sp.Expr) -> sp.Expr:
    """Apply one of FUNCTIONS."""
    return FUNCTIONS[name](*arguments)


def moves_a_jump(expression: sp.Expr, symbols: Set[sp.Symbol]) -> bool:
    """Whether the place of some jump depends on one of the symbols."""
    jumps = (node for node in nodes(expression) if isinstance(node, JUMPS))
    return any(symbols & symbols_in(*deciders(jump)) for jump in jumps)
