"""The expressions of docs/model-reference.md, through Python's parser and no library code.

A value is a number, or an array (..., noise, point) to which each central difference adds a first
axis. Every switch is decided at the stencil's centre, so that a jump counts for nothing and a
difference is as accurate beside a kink as elsewhere.
"""

import ast
import contextlib
import functools
import itertools
import math
import operator

import numpy as np

#: The stencil of order 6, with its centre first. Three nested differences keep about 8 digits.
OFFSETS = 0.01 * np.array([0, 1, -1, 2, -2, 3, -3])
WEIGHTS = np.array([45, -9, 1]) / (60 * 0.01)

SMOOTH = {
    **{f: getattr(np, f) for f in ("sin", "cos", "tanh", "cosh", "exp", "log", "sqrt", "hypot")},
    **{"atan": np.arctan, "asinh": np.arcsinh, "sech": lambda x: 1 / np.cosh(x)},
    **{"erf": np.vectorize(math.erf), "pow": operator.pow, "sum": sum, "range": range},
}
RELATIONS = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Eq": "eq", "NotEq": "ne"}


class Scope:
    """Values by (name, place). What is not `given` is computed from `formulas`, once.

    Attributes:
        formulas: (name, place) → a function of the scope, or name → one of it and the indices.
        depth: the number of central differences that are being taken.
        switches: if it is a set, it gains "variable" where one is read, and "kink" or "jump" for
            each switch that holds one.
    """

    def __init__(self, given, formulas, depth=0, switches=None):
        self.given, self.formulas, self.depth, self.switches = given, formulas, depth, switches
        self.known = dict(given)

    def get(self, name, place=()):
        key = name, place
        if key not in self.known:
            if key in self.formulas:
                self.known[key] = self.formulas[key](self)
            elif name in self.formulas:
                self.known[key] = self.formulas[name](self, *place)
            else:
                raise IndexError(f"there is no {name}{list(place)}")
        if self.switches is not None and np.shape(self.known[key])[-1:] > (1,):
            self.switches.add("variable")
        return self.known[key]

    def having(self, values, deeper=0):
        return Scope(self.given | values, self.formulas, self.depth + deeper, self.switches)

    def slope(self, function, direction):
        """The derivative of a function of the scope along {(name, place): speed}."""
        axis = -3 - self.depth
        offsets = OFFSETS.reshape(-1, *[1] * (self.depth + 2))
        moved = {key: self.get(*key) + offsets * speed for key, speed in direction.items()}
        values = np.asarray(function(self.having(moved, deeper=1)), float)
        if values.ndim < -axis:
            return 0 * values
        values = np.moveaxis(values, axis, -1)
        if values.shape[-1] == 1:
            return 0 * values[..., 0]
        return (values[..., 1::2] - values[..., 2::2]) @ WEIGHTS

    def diff(self, function, name, place=()):
        if self.switches is None:
            return self.slope(function, {(name, place): 1})
        inner = Scope(self.given, self.formulas, self.depth, set())
        slope = inner.slope(function, {(name, place): 1})
        self.switches |= {"jump" if kind == "kink" else kind for kind in inner.switches}
        return slope

    def _centre(self, value, kind):
        if not isinstance(value, np.ndarray) or not value.ndim:
            return value
        centre = value[(0,) * (value.ndim - 1)]
        if centre.size == 1:
            return centre.item()
        if self.switches is not None:
            self.switches.add(kind)
        return centre

    def compare(self, a, relation, b):
        a, b = self._centre(a, "jump"), self._centre(b, "jump")
        if np.isscalar(a) and np.isscalar(b) and math.isclose(a, b, rel_tol=1e-14):
            a = b
        return 1 * getattr(operator, relation)(a, b)

    def where(self, condition, first, second):
        if isinstance(condition, np.ndarray):
            with np.errstate(invalid="ignore"):
                return np.where(condition, first(), second())
        if self.switches is not None:
            # A switch counts even if no index ever takes its branch.
            with contextlib.suppress(IndexError):
                (second if condition else first)()
        return first() if condition else second()

    def indicator(self, condition):
        return condition

    def floor(self, x):
        x = self._centre(x, "jump")
        return np.floor(x) if isinstance(x, np.ndarray) else math.floor(x + 1e-14 * abs(x))

    def mod(self, x, m):
        return x - m * self.floor(x / m)

    def wrap(self, x, period):
        return x - period * self.floor(x / period + 0.5)

    def sign(self, x):
        return np.sign(self._centre(x, "jump"))

    def heaviside(self, x):
        return (1 + self.sign(x)) / 2

    def abs(self, x):
        return x * np.sign(self._centre(x, "kink"))

    def max(self, a, b):
        is_first = self._centre(a - b, "kink") > 0
        return a * is_first + b * (1 - is_first)

    def min(self, a, b):
        return -self.max(-a, -b)

    def interp(self, x, xs, ys):
        """The first value, and as much of each rise as x has passed."""
        value = self.get(ys, (0,))
        for k in itertools.takewhile(lambda k: (xs, (k,)) in self.formulas, itertools.count(1)):
            (a, b), (low, high) = ((self.get(t, (k - 1,)), self.get(t, (k,))) for t in (xs, ys))
            value = value + (high - low) * self.min(self.max((x - a) / (b - a), 0), 1)
        return value


def _python(node, indices, arrays):
    """Python's text for a node, in which `s` is the scope and `at` is a bare key's place."""

    def inner(child):
        return _python(child, indices, arrays)

    def entry(child):
        if isinstance(child, ast.Name):
            return f"{child.id!r}, {'at' if child.id in arrays else ()}"
        parts = getattr(child.slice, "elts", [child.slice])
        return f"{child.value.id!r}, ({', '.join(map(inner, parts))},)"

    match node:
        case ast.Constant(value):
            return repr(value)
        case ast.Name(name) if name in indices:
            return f"index_{name}"
        case ast.Name() | ast.Subscript():
            return f"s.get({entry(node)})"
        case ast.UnaryOp(ast.Not(), operand):
            return f"(1 - {inner(operand)})"
        case ast.UnaryOp(ast.USub(), operand):
            return f"(-{inner(operand)})"
        case ast.BinOp(left, op, right):
            signs = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
            return f"({inner(left)} {signs[type(op)]} {inner(right)})"
        case ast.BoolOp(op, values):
            return f"({(' & ' if isinstance(op, ast.And) else ' | ').join(map(inner, values))})"
        case ast.Compare(left, ops, rights):
            links = zip([left, *rights], ops, rights, strict=False)
            each = (
                f"s.compare({inner(a)}, {RELATIONS[type(op).__name__]!r}, {inner(b)})"
                for a, op, b in links
            )
            return f"({' & '.join(each)})"
        case ast.GeneratorExp(term, loops):
            clauses = []
            for loop in loops:
                clauses.append(f"for index_{loop.target.id} in {inner(loop.iter)}")
                indices = (*indices, loop.target.id)
                clauses += [f"if {inner(condition)}" for condition in loop.ifs]
            return f"({inner(term)} {' '.join(clauses)})"
        case ast.Call(ast.Name("where"), [condition, first, second]):
            return f"s.where({inner(condition)}, lambda: {inner(first)}, lambda: {inner(second)})"
        case ast.Call(ast.Name("diff"), [function, variable]):
            return f"s.diff(lambda s: {inner(function)}, {entry(variable)})"
        case ast.Call(ast.Name("interp"), [x, xs, ys]):
            return f"s.interp({inner(x)}, {xs.id!r}, {ys.id!r})"
        case ast.Call(ast.Name(name), arguments):
            return f"{'' if name in SMOOTH else 's.'}{name}({', '.join(map(inner, arguments))})"
    raise SyntaxError(f"cannot read {ast.unparse(node)}")


@functools.lru_cache(maxsize=4096)
def formula(text, indices=(), arrays=frozenset()):
    """The text as a function of a scope and the indices. These `arrays` may stand bare."""
    tree = ast.parse(str(text).replace("^", "**"), mode="eval").body
    arguments = "".join(f"index_{name}, " for name in indices)
    return eval(f"lambda s, {arguments}at=(): {_python(tree, indices, arrays)}", dict(SMOOTH))
