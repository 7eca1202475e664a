"""What the names in an expression stand for, and the loops that it stands in."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions import algebra
from linresp.expressions.adjoint import entry_derivative
from linresp.expressions.algebra import FUNCTIONS, ExpressionError, TooMuchWork, totals_in
from linresp.expressions.arrays import (
    At,
    Loops,
    Reach,
    Shape,
    Table,
    described,
    holds_arrays,
    index,
    indices_in,
    shape_of,
    size_of,
    whole,
)
from linresp.expressions.averages import STATISTICS, Averages, holds_means
from linresp.expressions.differential import partial
from linresp.expressions.entrywise import inner_sum, moving_loops
from linresp.expressions.interpolation import interpolation
from linresp.expressions.numeric import along_loops, count_trips, evaluate, extent, is_linear
from linresp.expressions.pair_sums import as_pair_sum
from linresp.inputs.text import counted, listed, nearest, shown

MAX_TRIPS = 5_000_000
#: For a sum over pairs with a cutoff: all pairs of 10,000 particles, along three axes.
_MAX_PAIR_TRIPS = 300_000_000
_TOO_MANY_TERMS = (
    f"has more terms than the limit of {MAX_TRIPS:,}, "
    f"or of {_MAX_PAIR_TRIPS:,} for pairs with a cutoff"
)
#: The most entries in an array that holds the values of an inner sum.
_MAX_INNER_SUMS = 100_000
#: How many terms and uses of a `let` may be written out in one model.
MAX_WRITTEN = 2000
#: The user's name for each of some symbols.
Names = Mapping[sp.Symbol, str]
Rule = Callable[["Scope"], sp.Expr]
#: One `for`: the index's name, and how to read its start and its stop.
Clause = tuple[str, Callable[["Scope"], tuple[sp.Expr, sp.Expr]]]

NAME = r"[^\W\d][\w\u0300-\u036f]*"
RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_NAME_ADVICE = {
    **dict.fromkeys(("e", "E"), "write exp(...) for a power of Euler's number, or declare it"),
    **dict.fromkeys(("nan", "inf", "infinity", "oo"), "only finite numbers are allowed"),
    "t": "coefficients cannot depend on time, unless it is a state variable",
}


@dataclass(frozen=True, eq=False)
class Macro:
    """A `let` with indices. It is read where it is used, since only there have they a range."""

    indices: tuple[str, ...]
    scope: Scope
    read: Rule


class _Access(NamedTuple):
    """A number that must be whole and in [low, high), on the trips where `guard` is not 0."""

    value: sp.Expr
    low: int
    high: int
    guard: sp.Expr
    loops: Loops

    @property
    def movers(self) -> set[sp.Symbol]:
        """The indices that move the value, also through the bounds of a sum."""
        return {i for i, _, _ in moving_loops(self.value, self.loops)}

    def faults(self) -> Iterator[NDArray[np.float64]]:
        """The value and then the indices, on the trips where it is wrong, block after block."""
        value, low, high, guard, loops = self
        for block in along_loops([guard, value, *(i for i, _, _ in loops)], loops):
            good = (block[1] >= low) & (block[1] < high) & (block[1] == np.floor(block[1]))
            yield block[1:, (block[0] != 0) & ~good]


@dataclass
class _Shared:
    written: int = 0
    uses: dict[object, sp.Expr] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    #: The parameters that stand for formulas in others.
    followers: set[str] = field(default_factory=set)
    #: The parameters whose values were taken for the points of an `interp`.
    in_points: set[sp.Symbol] = field(default_factory=set)


@functools.lru_cache(maxsize=1024)
def _first_fault(access: _Access) -> list[float]:
    """The first wrong value and the indices there, or else nothing."""
    if is_linear(access.value):
        start, stop = extent(access.value, access.loops)
        if access.low <= start and stop <= access.high:
            return []
    return next((block[:, 0].tolist() for block in access.faults() if block.size), [])


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use, and the loops and conditions around it.

    `names` are in canonical form. A sum of up to `short` terms is written out.
    `guard` is 0 on the trips where a condition rules the expression out. An array of the shape
    `implied` may go without indices, and then means the entry that the equation is for. Means may
    be taken only with `averages`, and `response` reads two labels where that is allowed. With
    `accesses`, a moving index is listed, not checked. `known` has what was read in this very scope.
    """

    names: Mapping[str, sp.Expr]
    macros: Mapping[str, Macro] = field(default_factory=dict)
    state: Names = field(default_factory=dict)
    short: int = MAX_WRITTEN
    loops: Loops = ()
    labels: tuple[str, ...] = ()
    indices: frozenset[str] = frozenset()
    guard: sp.Expr = sp.S.One
    implied: Shape = ()
    shared: _Shared = field(default_factory=_Shared)
    averages: Averages | None = None
    response: Callable[[str, str], sp.Expr] | None = None
    accesses: list[_Access] | None = None
    known: dict[object, sp.Expr] = field(default_factory=dict, init=False)

    def declares(self, name: str) -> bool:
        """Whether a name in canonical form is taken."""
        return name in self.names or name in self.macros

    def bound(self, name: str, value: sp.Expr) -> Scope:
        """A copy of the scope with one more index, which may hide an outer one."""
        if name in self.macros or (name in self.names and name not in self.indices):
            raise ExpressionError(f"uses {name!r} as an index, but that name is taken")
        return replace(self, names={**self.names, name: value}, indices=self.indices | {name})

    def inside(self, name: str, start: sp.Expr | int, stop: sp.Expr | int) -> Scope:
        """A copy of the scope within one more loop."""
        own = index(len(self.loops))
        loops = (*self.loops, (own, sp.sympify(start), sp.sympify(stop)))
        if count_trips(self.loops) > MAX_TRIPS or count_trips(loops) > _MAX_PAIR_TRIPS:
            raise ExpressionError(_TOO_MANY_TERMS)
        return replace(self.bound(name, own), loops=loops, labels=(*self.labels, name))

    def provided(self, condition: sp.Expr) -> Scope:
        """The scope where a condition holds. Only one on the indices alone can excuse an index."""
        is_known = algebra.symbols_in(condition) <= indices_in(condition)
        return replace(self, guard=self.guard * condition) if is_known else self

    def whole_number(self, value: sp.Expr, what: str, size: int | None = None) -> sp.Expr:
        """Check an index along an axis of that size, or the bound of a range."""
        if not algebra.symbols_in(value) <= indices_in(value):
            raise ExpressionError(f"has {what} that depends on more than sizes and indices")
        low, high = (-MAX_TRIPS, MAX_TRIPS + 1) if size is None else (0, size)
        access = _Access(value, low, high, self.guard, self.loops)
        if size and self.accesses is not None and indices_in(value):
            self.accesses.append(access)
            return value
        if fault := _first_fault(access):
            number, *trip = fault
            pairs = zip(self.labels, trip, self.loops, strict=True)
            place = listed(f"{n} = {k:.0f}" for n, k, (i, *_) in pairs if i in indices_in(value))
            cause = f"outside {low} to {high - 1}" if number % 1 == 0 else "not a whole number"
            raise ExpressionError(f"has {what} of {number:.10g}{place and ' at '}{place}, {cause}")
        if _first_fault(access._replace(guard=sp.S.One)):
            # The kernel computes both sides of a choice, so even an unused entry must exist.
            return algebra.choose(self.guard, value, sp.S.Zero)
        return value

    def value(self, text: str) -> sp.Expr:
        """The value of a name that came without indices."""
        if (name := canonical(text)) in self.macros:
            return self.entry(name, [])
        found = _look_up(text, self.names)
        if table := self.shared.tables.get(name):
            table.reach.add(self.implied, self.implied)
        if (shape := shape_of(found)) and shape != self.implied:
            example = ", ".join("ijkl"[: len(shape)])
            cause = f", but it has {described(shape)}" if table and self.implied else ""
            raise ExpressionError(f"uses the array {name} whole{cause}; write {name}[{example}]")
        return At(found, *whole(shape)[1])

    def entry(self, name: str, place: Sequence[sp.Expr], looped: Sequence[bool] = ()) -> sp.Expr:
        """Read an entry of an array or of a `let`. `looped` marks indices of a written-out sum."""
        macro, table = self.macros.get(name), self.shared.tables.get(name)
        shape, place = shape_of(self.names.get(name)), list(place)
        rank = len(macro.indices if macro else shape)
        if table:
            table.reach.add([0] * len(place))
        if len(place) != rank:
            given = counted(len(place), "index", "indices")
            cause = f"it takes {rank}" if rank else "it takes none, since it is a scalar"
            cause = f"that table has {described(shape)}" if table else cause
            raise ExpressionError(f"gives {name} {given}, but {cause}")
        what = f"an index to {name}"
        if macro:
            return self._expanded(macro, what, place)
        for axis, size in enumerate(shape):
            try:
                place[axis] = self.whole_number(place[axis], what, size)
            except ExpressionError as error:
                if not table:
                    raise
                table.reach.add([0] * axis + [size + 1])
                raise ExpressionError(f"{error}; that table has {described(shape)}") from None
        if table and count_trips(self.loops):  # There is no trip where a `let` is first read.
            self._extend(table.reach, place, looped)
            if not any(map(indices_in, place)):
                return table.at(tuple(evaluate(place, {})))
        return At(self.names[name], *place)

    def _expanded(self, macro: Macro, what: str, place: Sequence[sp.Expr]) -> sp.Expr:
        key = (macro, *place, self.loops, self.guard)
        if key not in self.shared.uses:
            self._spend()
            inner = replace(self, names=macro.scope.names, macros=macro.scope.macros, implied=())
            for label, value in zip(macro.indices, place, strict=True):
                inner = inner.bound(label, self.whole_number(value, what))
            self.shared.uses[key] = macro.read(inner)
        return self.shared.uses[key]

    def _extend(self, reach: Reach, place: list[sp.Expr], looped: Sequence[bool]) -> None:
        """Record that a table is read at this place."""
        if self.accesses is not None:
            reach.sets_range = True
            return
        guard = self.guard if count_trips(self.loops) <= MAX_TRIPS else sp.S.One
        axes = itertools.zip_longest(place, looped)
        reach.add(
            [extent(algebra.choose(guard, i, sp.S.Zero), self.loops)[1] for i in place],
            [extent(i, self.loops)[1] if moves or indices_in(i) else 0 for i, moves in axes],
        )

    def index_ranges(self, names: Sequence[str], read: Rule) -> dict[str, range]:
        """The range of each named index in which every entry that `read` uses exists.

        A range starts at 0 or later. An index that wraps goes once round its axis.
        """
        accesses: list[_Access] = []
        trial = replace(self, accesses=accesses, shared=replace(self.shared, uses={}))
        for name in names:
            trial = trial.inside(name, 0, 1)
        read(trial)
        stops = []
        for depth, name in enumerate(names):
            moved = [access for access in accesses if index(depth) in access.movers]
            if not moved:
                raise ExpressionError(f"has no array whose index holds {name}, to give it a range")
            stops.append(max(a.high - min(0, extent(a.value, a.loops)[0]) for a in moved))
        box, outer = whole(tuple(stops))
        accesses = [a._replace(loops=box + a.loops[len(box) :]) for a in dict.fromkeys(accesses)]
        if max(count_trips(box), *(count_trips(a.loops) for a in accesses)) > MAX_TRIPS:
            raise ExpressionError(f"has more terms than the limit of {MAX_TRIPS:,}")
        exists = np.ones(stops, dtype=bool)
        for access in accesses:
            if access.movers.intersection(outer):
                for block in access.faults():
                    exists[*block[1 : 1 + len(box)].astype(int)] = False
        if not exists.any():
            raise ExpressionError(f"has an index out of range at every {' and '.join(names)}")
        ranges = [range(own.min(), own.max() + 1) for own in np.nonzero(exists)]
        if not exists[np.ix_(*ranges)].all():
            raise ExpressionError(
                f"has its indices in range only for some {' and '.join(names)} between the least "
                "and the greatest; fill the gaps with where(condition, ..., 0)"
            )
        return dict(zip(names, ranges, strict=True))

    def _spend(self) -> None:
        self.shared.written += 1
        if self.shared.written > MAX_WRITTEN:
            raise TooMuchWork(f"takes the model past {MAX_WRITTEN} written-out terms")

    def _terms(self, clauses: Sequence[Clause], term: Rule) -> list[tuple[Loops, sp.Expr]]:
        if not clauses:
            return [(self.loops, term(self))]
        (name, bounds), *rest = clauses
        start, stop = (self.whole_number(b, "a bound to its range") for b in bounds(self))
        is_fixed = start.is_Integer and stop.is_Integer
        if not (is_fixed and (self.short == MAX_WRITTEN or 0 < stop - start <= self.short)):
            return self.inside(name, start, stop)._terms(rest, term)
        terms = []
        for value in range(start, stop):
            self._spend()
            terms += self.bound(name, sp.Integer(value))._terms(rest, term)
        return terms

    def total(self, clauses: Sequence[Clause], rule: Rule) -> sp.Expr:
        """The sum over the clauses. With outer indices, it is an entry of an array of sums."""
        nests = defaultdict(list)
        for loops, term in self._terms(clauses, rule):
            nests[loops].append(term)
        parts = nests.pop(self.loops, [])
        for loops in filter(count_trips, nests):
            term = sp.Add(*nests[loops])
            parts.append(inner_sum(term, self.loops, loops[len(self.loops) :]))
            # The totals within the term were checked as they were read.
            for total in set(totals_in(parts[-1])).difference(totals_in(term)):
                if size_of(total) > _MAX_INNER_SUMS:
                    raise ExpressionError(f"has an inner sum with over {_MAX_INNER_SUMS:,} values")
                if count_trips(loops) > MAX_TRIPS and not as_pair_sum(total, holds_arrays):
                    raise ExpressionError(_TOO_MANY_TERMS)
        return sp.Add(*parts)

    def statistic(self, name: str, arguments: list[sp.Expr], text: str) -> sp.Expr:
        """Apply mean, var or cov."""
        if self.averages is None:
            raise ExpressionError(f"uses {name}, which belongs only in 'observables' or 'derived'")
        if len(arguments) != STATISTICS[name]:
            given = counted(len(arguments), "argument")
            raise ExpressionError(f"gives {name} {given}, but it takes {STATISTICS[name]}")
        mean = functools.partial(self.averages.mean, text=text, loops=self.loops, guard=self.guard)
        first, last = arguments[0], arguments[-1]
        return mean(first) if name == "mean" else mean(first * last) - mean(first) * mean(last)

    def interp(self, x: sp.Expr, *names: str) -> sp.Expr:
        """Apply `interp` to x and the names of two tables."""
        others = [name for name in names if canonical(name) not in self.shared.tables]
        if others or len(names) != 2:
            raise ExpressionError(
                f"gives interp {shown(others[0]) if others else counted(len(names), 'table')}, but "
                "it takes the names of two lists under 'parameters', as in interp(x, xs, ys)"
            )
        xs, ys = (self.shared.tables[canonical(name)] for name in names)
        for table in (xs, ys):
            table.reach.add([len(table.values) * (table.values.ndim == 1)])
        self.shared.in_points |= algebra.symbols_in(*xs.formulas.values())
        return interpolation(x, xs, ys)

    def derivative(self, function: sp.Expr, variable: sp.Expr) -> sp.Expr:
        """Apply `diff` to a function and a variable, an entry or a parameter."""
        if holds_means(function):
            raise ExpressionError("gives diff a mean; a forcing gives the derivative of one")
        if isinstance(variable, At) and variable.array.is_Symbol:
            return entry_derivative(function, variable.array, variable.place, self.loops)
        if not variable.is_Symbol or indices_in(variable):
            raise ExpressionError("gives diff a second argument that is no variable or parameter")
        if variable in self.shared.in_points:
            raise ExpressionError("gives diff a parameter that moves the points of an interp")
        return partial(function, variable)


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as µ and μ, or x₁ and x1."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    """Whether an expression could refer to this name."""
    return bool(re.fullmatch(NAME, text)) and set(text).isdisjoint(RAISED)


def _look_up(name: str, names: Mapping[str, sp.Expr]) -> sp.Expr:
    """What a name stands for. The user's names come before ours."""
    key = canonical(name)
    if key in names:
        return names[key]
    if key in ("pi", "π"):
        return sp.pi
    if key in FUNCTIONS:
        raise ExpressionError(f"uses the function {name} without brackets; write {name}(...)")
    known = [*names, "pi"]
    factors = {*known, "π"}
    products = [f"{a}*{b}" for a in sorted(factors) if (b := key.removeprefix(a)) in factors]
    if (word := key if len(key) == 1 else key.lower()) in _NAME_ADVICE:
        advice = _NAME_ADVICE[word]
    elif near := (products[0] if products else nearest(key, known)):
        advice = f"did you mean {near!r}?"
    else:
        advice = f"the names allowed here are {listed(known)}"
    raise ExpressionError(f"has the unknown symbol {shown(name)}; {advice}")
