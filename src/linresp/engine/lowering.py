"""From SymPy expressions to vector instructions.

An expression becomes a polynomial in the values computed so far, whose coefficients hold every
constant. Those are worked out once, in Python, and passed in at run time: so the loop does no
arithmetic on constants, and a new step or parameter value needs no new code.
"""

from __future__ import annotations

import functools
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

from linresp.engine import elementary
from linresp.engine.memory import OUTSIDE, Trip, Vectors
from linresp.engine.values import WORD, Operand, Value
from linresp.engine.vector import in_tree
from linresp.expressions.algebra import Test, nodes
from linresp.expressions.arrays import At, size_of
from linresp.expressions.numeric import Above, Floored, Interp, Lookup, Wrap, folding

#: Monomial (sorted indices of computed values) → constant coefficient.
_Form = dict[tuple[int, ...], sp.Expr]
_ONE = sp.S.One
_MAX_REPEATED_FACTOR = 8
_TRIGONOMETRIC: dict[type, Callable[[elementary.Angle], Value]] = {
    sp.sin: lambda angle: angle.sine,
    sp.cos: lambda angle: angle.cosine,
    sp.tan: lambda angle: angle.sine / angle.cosine,
    sp.cot: lambda angle: angle.cosine / angle.sine,
}


def _by_sign(x: Value, negative: float, zero: Operand, positive: float) -> Value:
    rest = x.compare("==", 0.0).select(zero, x)  # x is NaN here, and stays so.
    rest = (x < 0.0).select(negative, rest)
    return (x > 0.0).select(positive, rest)


FUNCTIONS: dict[type, Callable[..., Value]] = {
    sp.exp: elementary.exp,
    sp.log: elementary.log,
    sp.tanh: elementary.tanh,
    sp.cosh: elementary.cosh,
    sp.sinh: lambda x: elementary.tanh(x) * elementary.cosh(x),
    sp.Abs: abs,
    sp.floor: lambda x: x.intrinsic("floor"),
    sp.ceiling: lambda x: x.intrinsic("ceil"),
    sp.Mod: lambda x, divisor: (x / divisor).intrinsic("floor").fma(-divisor, x),
    sp.sign: lambda x: _by_sign(x, -1.0, 0.0, 1.0),
    sp.Heaviside: lambda x, at_zero: _by_sign(x, 0.0, at_zero, 1.0),
    sp.Min: folding(lambda a, b: a.intrinsic("minimum", b)),
    sp.Max: folding(lambda a, b: a.intrinsic("maximum", b)),
    Floored: Value.at_least,
    Above: lambda x, level: (x > level).select(x.like(1.0), 0.0),
    sp.And: folding(operator.and_),
    sp.Or: folding(operator.or_),
    sp.Not: operator.invert,
    **{
        getattr(sp, name): functools.partial(elementary.lane_by_lane, name)
        for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "erf", "erfc")
    },
}


def _without_sign(coefficient: sp.Expr) -> tuple[sp.Expr, bool]:
    negative = coefficient.could_extract_minus_sign()
    return (-coefficient if negative else coefficient), negative


def split_linear(form: _Form) -> tuple[sp.Expr, sp.Expr, _Form]:
    """Split a form as offset + scale·rest, where the rest is as plain as can be."""
    rest = dict(form)
    offset = rest.pop((), sp.S.Zero)
    if len({_without_sign(c)[0] for c in rest.values()}) != 1:
        return offset, _ONE, rest
    scale, *_ = rest.values()
    return offset, scale, {monomial: _ONE if c == scale else -_ONE for monomial, c in rest.items()}


class Lowering:
    """Emits `expressions` into the current block, computing each subexpression once.

    Of the parts for which `varies` holds, `given` loads those that are at hand, and gives None for
    the others. The rest are constants, which may depend on the indices of the `trip`.
    With `whole_powers`, Horner's rule takes out a shared power at once, which shortens its chain.
    """

    def __init__(
        self,
        v: Vectors,
        varies: Test,
        given: Callable[[sp.Expr], Value | None],
        expressions: Sequence[sp.Expr],
        trip: Trip = OUTSIDE,
        whole_powers: bool = False,
    ) -> None:
        self._varies, self._given, self._whole_powers = varies, given, whole_powers
        self._zero, self._constant = v.zero, functools.partial(v.constant, trip=trip)
        self._uses = Counter(expressions)
        self._uses.update(part for node in nodes(*expressions) for part in node.args)
        self._values: list[Value] = []
        self._nodes: dict[Any, int] = {}
        self._product = functools.cache(self._multiplied)
        self._angle = functools.cache(self._reduced)
        self._interval = functools.cache(self._searched)
        #: Gives an expression as a polynomial in computed values.
        self.form = functools.cache(self._new_form)

    def value(self, expression: sp.Expr) -> Value:
        """The expression in every lane."""
        return self._computed(self.form(expression))

    def assume(self, expression: sp.Expr, value: Value) -> None:
        """Use a value that is at hand for a sum or a function, in place of computing it."""
        key = frozenset(self.form(expression).items()) if expression.is_Add else expression
        self._node(key, lambda: value)

    def collapsed(self, expression: sp.Expr, negated: bool) -> _Form:
        """The expression or its opposite, as one computed value."""
        return {(self._collapse(self.form(expression)),): -_ONE if negated else _ONE}

    def add_to(self, start: Value | None, form: _Form) -> Value:
        """Add a form to a value, by a greedy Horner rule and fused multiply-adds."""
        terms = {monomial: c for monomial, c in form.items() if monomial}
        products: list[tuple[Value, Value]] = []
        while counts := Counter(node for monomial in terms for node in dict.fromkeys(monomial)):
            common, count = counts.most_common(1)[0]
            if count < 2:
                break
            multiples, quotient = [m for m in terms if common in m], {}
            power = min(m.count(common) for m in multiples) if self._whole_powers else 1
            for monomial in multiples:
                position = monomial.index(common)
                quotient[monomial[:position] + monomial[position + power :]] = terms.pop(monomial)
            cofactor = self._computed(quotient)
            products.append((self._product((common,) * power), cofactor))

        groups: dict[sp.Expr, list[Value]] = defaultdict(list)
        for monomial, coefficient in terms.items():
            size, negative = _without_sign(coefficient)
            if size is _ONE and len(monomial) > 1:
                left = self._product(monomial[:-1])
                products.append((-left if negative else left, self._values[monomial[-1]]))
            else:
                product = self._product(monomial)
                groups[size].append(-product if negative else product)
        plain = groups.pop(_ONE, []) + ([start] if start else [])
        for size, members in groups.items():
            products.append((self._constant(size), in_tree(operator.add, members)))

        result = self._constant(form[()]) if () in form else None
        # A constant never meets the state directly: that sum would always round the same way.
        if plain and not result:
            result = plain.pop()
        for left, right in products:
            result = left.fma(right, result) if result else left * right
        return in_tree(operator.add, [*plain, result or self._zero])

    def _node(self, key: Any, emit: Callable[[], Value]) -> int:
        if key not in self._nodes:
            self._values.append(emit())
            self._nodes[key] = len(self._values) - 1
        return self._nodes[key]

    def _multiplied(self, monomial: tuple[int, ...]) -> Value:
        if middle := len(monomial) // 2:
            return self._product(monomial[:middle]) * self._product(monomial[middle:])
        return self._values[monomial[0]]

    def _collapse(self, form: _Form) -> int:
        if len(form) == 1:
            ((monomial, coefficient),) = form.items()
            if len(monomial) == 1 and coefficient is _ONE:
                return monomial[0]
        return self._node(frozenset(form.items()), lambda: self.add_to(None, form))

    def _computed(self, form: _Form) -> Value:
        return self._values[self._collapse(form)]

    def _new_form(self, node: sp.Expr) -> _Form:
        if not self._varies(node):
            return {(): node} if node != 0 else {}
        if value := self._given(node):
            return {(self._node(node, lambda: value),): _ONE}
        if node.is_Add:
            parts: dict[tuple[int, ...], list[sp.Expr]] = defaultdict(list)
            for term in node.args:
                for monomial, coefficient in self.form(term).items():
                    parts[monomial].append(coefficient)
            return {m: total for m, c in parts.items() if (total := sp.Add(*c)) != 0}
        if node.is_Mul:
            return self._product_form(node)
        if node.is_Pow and node.exp.is_Number and float(2 * node.exp).is_integer():
            return self._power_form(node.base, int(2 * node.exp))
        return {(self._node(node, lambda: self._function(node)),): _ONE}

    def _product_form(self, node: sp.Mul) -> _Form:
        """Multiplies out at most one sum, and none that is needed elsewhere."""
        factors: tuple[int, ...] = ()
        coefficients: list[sp.Expr] = []
        spread: _Form | None = None
        for factor in node.args:
            form = self.form(factor)
            if len(form) == 1:
                ((monomial, coefficient),) = form.items()
                factors += monomial
                coefficients.append(coefficient)
            elif spread is None and self._uses[factor] <= 1:
                spread = form
            else:
                factors += (self._collapse(form),)
        terms = {(): _ONE} if spread is None else spread
        return {tuple(sorted(m + factors)): sp.Mul(c, *coefficients) for m, c in terms.items()}

    def _comparison(self, excess: sp.Expr, at_zero: sp.Expr) -> Value:
        """Compare with the constant on the other side, since r² in r² < c is needed anyway."""
        rest = dict(self.form(excess))
        offset = rest.pop((), sp.S.Zero)
        sign = -1 if all(c.could_extract_minus_sign() for c in rest.values()) else 1
        value = self._computed({m: sign * c for m, c in rest.items()})
        return value.compare("<>"[sign > 0] + "=" * (at_zero == 1), self._constant(-sign * offset))

    def _power_form(self, base: sp.Expr, halves: int) -> _Form:
        node = self._collapse(self.form(base))
        count = abs(halves) if halves % 2 else abs(halves) // 2
        if halves % 2:
            node = self._node(("root", node), lambda: self._values[node].intrinsic("sqrt"))
        if halves < 0:
            node = self._node(("inverse", node), lambda: 1.0 / self._values[node])
        odd: tuple[int, ...] = ()
        while count > _MAX_REPEATED_FACTOR:
            odd += (node,) * (count % 2)
            node, count = self._collapse({(node, node): _ONE}), count // 2
        return {tuple(sorted(odd + (node,) * count)): _ONE}

    def _function(self, node: sp.Expr) -> Value:
        holds = node.lhs if isinstance(node, sp.Gt) and node.rhs is sp.S.Half else None
        # One that a loop has worked out beforehand is at hand, but its parts are not.
        if isinstance(holds, sp.Heaviside) and not self._given(holds):
            return self._comparison(*holds.args)
        if node.is_Relational:
            return self.value(node.lhs).compare(node.rel_op, self.value(node.rhs))
        if isinstance(node, Wrap):
            distance, period = node.args
            return elementary.wrap(*map(self.value, (distance, 1 / period, -period)))
        if isinstance(node, Lookup):
            return self._lookup(node)
        if type(node) in _TRIGONOMETRIC:
            return _TRIGONOMETRIC[type(node)](self._angle(*node.args))
        if node.is_Pow:
            return self._general_power(*node.args)
        if node.is_Piecewise:
            result = self._zero.like(math.nan)
            for branch, condition in reversed(node.args):
                value, is_last = self.value(branch), condition is sp.true
                result = value if is_last else self._function(condition).select(value, result)
            return result
        lower = self._function if isinstance(node, sp.And | sp.Or | sp.Not) else self.value
        return FUNCTIONS[type(node)](*map(lower, node.args))

    def _searched(self, argument: sp.Expr, xs: sp.Expr, radius: int) -> tuple[Value, Value]:
        """The number of the last point at or below x, and x's distance from it inside the table.

        Even spacing gives a guess, and a bisection around it the rest. No x, not even NaN, takes a
        number outside the table.
        """
        last = size_of(xs) - 1
        low, high = At(xs, 0), At(xs, last)
        lowest, highest, density = map(self._constant, (low, high, last / (high - low)))
        x = self.value(argument).at_least(lowest).at_most(highest)
        guess = ((x - lowest) * density).intrinsic("rint")
        k = (guess - float(radius)).clamp(0.0, float(last)).to(WORD)
        for power in reversed(range((2 * radius - 1).bit_length())):
            further = (k + 2**power).at_most(last)
            k = (x >= self._constant(xs, entry=further)).select(further, k)
        return k, x - self._constant(xs, entry=k)

    def _lookup(self, node: Lookup) -> Value:
        argument, curve = node.args
        k, distance = self._interval(argument, curve.xs, int(curve.args[2]))
        read = functools.partial(self._constant, entry=k)
        slope = self._values[self._node((argument, curve), lambda: read(curve.slopes))]
        if isinstance(node, Interp):
            return distance.fma(slope, read(curve.ys))
        is_before = self.value(argument) < self._constant(At(curve.xs, 0))
        return is_before.select(0.0, distance.fma(0.0, slope))  # NaN stays.

    def _reduced(self, argument: sp.Expr) -> elementary.Angle:
        turns = {m: c / (2 * sp.pi) for m, c in self.form(argument).items()}
        return elementary.Angle(self._computed(turns))

    def _general_power(self, base: sp.Expr, exponent: sp.Expr) -> Value:
        power = self.value(exponent)
        if not self._varies(base):
            return elementary.exp(power * self._constant(sp.log(base, evaluate=False)))
        x = self.value(base)
        result = elementary.exp(power * elementary.log(abs(x)))
        # A negative base is allowed if a parameter makes the exponent whole.
        parity = sp.Pow(-1, exponent, evaluate=False)
        sign = math.nan if self._varies(exponent) else self._constant(parity)
        result = (x < 0.0).select(result * sign, result)
        return power.compare("==", 0.0).select(1.0, result)
