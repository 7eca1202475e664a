"""Arrays and loops as SymPy expressions, whose size does not depend on the arrays' own.

An array is a symbol with a shape, a `Total`, or any ordinary expression in these, which is taken
entry by entry. A scalar stands for an array full of it. `At` picks an entry.

An array never holds a free index. So it can replace a symbol anywhere, and every `Total` can
number its own indices from 0, which makes equal loops equal expressions.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

Shape = tuple[int, ...]
#: (index, start, stop) for each loop, the outermost first. A bound may hold the indices before it.
Loops = tuple[tuple[sp.Symbol, sp.Expr, sp.Expr], ...]
Place = tuple[sp.Expr, ...]
_remembered = functools.lru_cache(maxsize=2**15)


def array(name: str, shape: Shape = ()) -> sp.Symbol:
    """A real symbol of that shape."""
    return sp.Symbol(f"{name}⟨{','.join(map(str, shape))}⟩" if shape else name, real=True)


def table_symbol(number: int, shape: Shape, *, is_direction: bool = False) -> sp.Symbol:
    """The symbol of a parameter that is an array, or of the direction in which it is varied."""
    return array(f"table{number}{'_direction' * is_direction}", shape)


def is_table(node: sp.Basic) -> bool:
    """Whether a node is the symbol of a table, as `table_symbol` makes them."""
    return bool(node.is_Symbol and node.name.startswith("table"))


def like(other: sp.Expr, name: str) -> sp.Symbol:
    """A symbol with the shape of `other`."""
    return array(name, shape_of(other))


def index(depth: int) -> sp.Symbol:
    """The index of the loop that lies inside `depth` others."""
    return sp.Symbol(f"#{depth}", integer=True)


def whole(shape: Shape) -> tuple[Loops, Place]:
    """Loops that visit each entry once, and the entry that they are at."""
    loops = tuple((index(k), sp.S.Zero, sp.Integer(n)) for k, n in enumerate(shape))
    return loops, tuple(i for i, _, _ in loops)


@_remembered
def shape_of(node: sp.Basic) -> Shape:
    """The shape of an expression, which is () for a scalar."""
    if not isinstance(node, sp.Basic):
        return ()
    if node.is_Symbol:
        _, bracket, sizes = node.name.partition("⟨")
        return tuple(map(int, sizes[:-1].split(","))) if bracket else ()
    if isinstance(node, Total):
        return tuple(map(int, node.args[0]))
    return () if isinstance(node, At | Polyline) else max(map(shape_of, node.args), default=())


def size_of(*expressions: sp.Basic) -> int:
    """The number of entries in all."""
    return sum(math.prod(shape_of(expression)) for expression in expressions)


@_remembered
def indices_in(node: sp.Basic) -> frozenset[sp.Symbol]:
    """The free indices."""
    if node.is_Symbol:
        return frozenset([node] if node.name.startswith("#") else [])
    return frozenset().union(*map(indices_in, () if isinstance(node, Total) else node.args))


@_remembered
def holds_arrays(node: sp.Basic) -> bool:
    """Whether any part is an array or a loop, apart from the tables of a lookup."""
    if isinstance(node, Polyline):
        return False
    return isinstance(node, Total) or bool(shape_of(node)) or any(map(holds_arrays, node.args))


class At(sp.Expr):
    """One entry of an array, written At(array, *place)."""

    is_commutative = is_real = True

    def __new__(cls, values: sp.Expr, *place: Any) -> Any:
        scalars, arrays = sp.sift(sp.Mul.make_args(values), lambda f: not shape_of(f), binary=True)
        if not arrays:
            return values
        return sp.Mul(*scalars, super().__new__(cls, sp.Mul(*arrays), *map(sp.sympify, place)))

    @property
    def array(self) -> sp.Expr:
        return self.args[0]

    @property
    def place(self) -> Place:
        return self.args[1:]

    def mapped(self, function: Any) -> sp.Expr:
        """The same entry of a function of the array."""
        return At(function(self.array), *self.place)


class Total(sp.Expr):
    """Total(shape, loops, targets): zeros, to which each trip adds each (place, term) target.

    That is a sum if the shape is (), a formula for each entry if the loops are `whole`, and the
    forces of all pairs if a term goes to one place and its opposite to another.
    """

    is_commutative = is_real = True

    def __new__(cls, shape: Sequence[Any], loops: Sequence[Any], targets: Iterable[Any]) -> Any:
        gathered = defaultdict(list)
        for place, term in targets:
            gathered[sp.Tuple(*place)].append(term)
        terms = {p: term for p in sorted(gathered, key=str) if (term := sp.Add(*gathered[p])) != 0}
        if not terms or not (shape or loops):
            return sp.Add(*terms.values())
        # With its scale outside, one loop serves every multiple of itself.
        scale, rests = _common_factor(list(terms.values()))
        return scale * cls.of(shape, loops, zip(terms, rests, strict=True))

    @classmethod
    def of(cls, shape: Sequence[Any], loops: Sequence[Any], targets: Iterable[Any]) -> Total:
        """The total of these targets, exactly as they are."""
        return super().__new__(cls, sp.Tuple(*shape), sp.Tuple(*loops), sp.Tuple(*targets))

    @property
    def loops(self) -> Loops:
        return tuple(loop.args for loop in self.args[1])

    @property
    def targets(self) -> list[tuple[Place, sp.Expr]]:
        return [(place.args, term) for place, term in self.args[2]]

    @property
    def terms(self) -> list[sp.Expr]:
        return [term for _, term in self.args[2]]

    @property
    def is_formula(self) -> bool:
        """Whether it is an array each of whose entries gets exactly one term."""
        places = [(self.loops, place) for place, _ in self.targets]
        return bool(self.loops) and places == [whole(shape_of(self))]

    def with_terms(self, function: Any) -> Total:
        """Apply a function to each term, and tidy nothing."""
        return Total.of(self.args[0], self.loops, [(p, function(term)) for p, term in self.targets])

    def mapped(self, function: Any) -> sp.Expr:
        """Apply a function to each term."""
        return Total(*self.with_terms(function).args)


class Polyline(sp.Basic):
    """Polyline(xs, ys, radius): two constant lists, which a lookup takes whole.

    No interval of `xs` is more than `radius` places from where even spacing would put it.
    """

    @property
    def xs(self) -> sp.Expr:
        return self.args[0]

    @property
    def ys(self) -> sp.Expr:
        return self.args[1]

    @property
    def slopes(self) -> sp.Expr:
        """The list of the slopes to the right of each point."""
        k, count = index(0), size_of(self.xs)
        rise, run = (At(values, k + 1) - At(values, k) for values in (self.ys, self.xs))
        return Total((count,), [(k, 0, count - 1)], [((k,), rise / run)])


def is_leaf(node: sp.Basic) -> bool:
    """Whether a node is a symbol, an entry, a total or a curve, of which terms are made."""
    return node.is_Symbol or isinstance(node, At | Total | Polyline)


def source_of(leaf: sp.Expr) -> sp.Expr:
    """The array of which a leaf is an entry, or else the leaf itself."""
    return leaf.array if isinstance(leaf, At) else leaf


def _common_factor(terms: list[sp.Expr]) -> tuple[sp.Expr, list[sp.Expr]]:
    """A factor without indices that all terms have, and what is left of each."""
    numbers, products = zip(*(term.as_coeff_Mul() for term in terms), strict=True)
    factors = [set(sp.Mul.make_args(product)) for product in products]
    shared = {factor for factor in set.intersection(*factors) if not indices_in(factor)}
    number = abs(numbers[0]) if len(set(map(abs, numbers))) == 1 else sp.S.One
    rests = [sp.Mul(n / number, *(own - shared)) for n, own in zip(numbers, factors, strict=True)]
    return sp.Mul(number, *shared), rests


def summed(values: sp.Expr, shape: Shape) -> sp.Expr:
    """The sum of an array's entries."""
    loops, place = whole(shape)
    return Total((), loops, [((), At(values, *place))])


def dot(left: sp.Expr, right: sp.Expr, shape: Shape) -> sp.Expr:
    """The scalar product. A `Total` in `left` hands its terms straight to the sum."""
    if not shape:
        return left * right
    parts, plain = [], []
    for term in sp.Add.make_args(left):
        factors = sp.Mul.make_args(term)
        sums = [f for f in factors if isinstance(f, Total | sp.Add) and shape_of(f)]
        if len(sums) != 1:
            plain.append(term)
            continue
        (inner,) = sums
        rest = sp.Mul(*(factor for factor in factors if factor != inner), right)
        if inner.is_Add:
            parts.append(dot(inner, rest, shape))
        else:
            parts.append(Total((), inner.loops, [((), t * At(rest, *p)) for p, t in inner.targets]))
    return sp.Add(*parts, summed(sp.Add(*plain) * right, shape))


def exact(number: float) -> sp.Expr:
    """The decimal that the number prints as."""
    return sp.Rational(repr(float(number)))


def described(shape: tuple[int, ...]) -> str:
    """A shape in words, as '8 entries' or '3 × 4 entries'."""
    return f"{' × '.join(map(str, shape))} {'entry' if shape == (1,) else 'entries'}"


@dataclass
class Reach:
    """How much of a table the model reads, gathered as its expressions are read.

    Attributes:
        stops: for each axis, one more than the last index that is read.
        spans: the same for each axis that a loop runs along, with the trips that a condition skips.
        lengths: the model's sizes. An axis of such a length may be read in part.
        sets_range: whether an observable's index may take its range from the table's own length.
    """

    stops: dict[int, int] = field(default_factory=dict)
    spans: dict[int, int] = field(default_factory=dict)
    lengths: set[int] = field(default_factory=set)
    sets_range: bool = False

    def add(self, stops: Iterable[int], spans: Iterable[int] = ()) -> None:
        """Record one use. A span of 0 stands for a fixed index."""
        for known, new in ((self.stops, stops), (self.spans, spans)):
            known.update({axis: max(known.get(axis, 0), n) for axis, n in enumerate(new)})

    @property
    def shape(self) -> Shape:
        """The least shape that holds all that is read."""
        return tuple(self.stops.values())

    def is_within(self, shape: Shape) -> bool:
        """Whether a table of this shape has every entry that is read."""
        return len(self.stops) in (0, len(shape)) and all(map(int.__le__, self.shape, shape))

    def allows(self, shape: Shape) -> bool:
        """Whether a table has all that is read, and ends with its loops or at a model's size."""
        return self.is_within(shape) and all(
            not span or shape[axis] <= max(span, self.stops[axis]) or shape[axis] in self.lengths
            for axis, span in self.spans.items()
        )

    def shortfall(self, shape: Shape) -> str:
        """The words for a table of this shape whose last entries are not read."""
        first = " × ".join(map(str, self.shape))
        return f"has {described(shape)}, but the model reads only the first {first}"

    def refusal(self, shape: Shape) -> str:
        """The `shortfall`, with what to do if that is not allowed."""
        return (
            f"{self.shortfall(shape)}; remove the rest, such as a header or labels that are "
            "numbers, or declare its length under 'sizes'"
        )


@dataclass(frozen=True, eq=False)
class Table:
    """A parameter that is an array.

    Attributes:
        symbol: stands for its `values`, but with 0 in place of the `formulas`.
        offset: if it is varied as a whole, a scalar of value 0 times the direction.
        is_varied: whether a forcing moves any of its entries.
    """

    name: str
    symbol: sp.Symbol
    values: NDArray[np.float64]
    formulas: Mapping[tuple[int, ...], sp.Expr]
    reach: Reach
    offset: sp.Expr
    is_varied: bool

    @property
    def whole(self) -> sp.Expr:
        """The array of all its entries."""
        return self.symbol + Total(shape_of(self.symbol), (), self.formulas.items()) + self.offset

    def at(self, place: Place) -> sp.Expr:
        """An entry at a fixed place, with its number as if typed out."""
        own = tuple(map(int, place))
        return self.formulas.get(own, exact(self.values[own])) + At(self.offset, *own)
