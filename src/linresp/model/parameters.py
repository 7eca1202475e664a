"""What the name of each parameter and each `let` stands for.

A parameter in terms of others stands for its formula, so that whatever moves them moves it. If a
forcing varies it too, its own symbol is an offset from that formula, with the value 0.

A table that is varied as a whole gets such an offset along one random direction, and so passes for
a scalar parameter. Each derivative is linear in that direction, which gives those in all entries.
"""

from __future__ import annotations

import graphlib
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import symbols_in, tree_size
from linresp.expressions.arrays import Reach, Table, array, described, indices_in, table_symbol
from linresp.expressions.numeric import evaluate
from linresp.expressions.parser import names_in
from linresp.expressions.reader import read_entry, read_expression, refusal, require_constant
from linresp.expressions.scope import Macro, Names, Scope, canonical, is_name
from linresp.inputs.tables import Array
from linresp.inputs.text import listed
from linresp.inputs.values import axes_of, is_list
from linresp.model.given import TableFile, entries_in, find_entry
from linresp.model.keyed import MAX_AXES, read_name, split_key

#: Each entry of a table that is a formula in parameters is a term of its own in every equation.
_MAX_FORMULAS = 200
#: A `let` may use the one before it twice, so a short file could otherwise spell a huge formula.
_MAX_LET_SIZE = 200_000


def _mentions(value: Any) -> set[str]:
    """The names in a value."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return set().union(*(_mentions(e) for e in value.flat if type(e) is not float))
    if isinstance(value, sp.Basic):
        return {canonical(str(symbol)) for symbol in value.free_symbols}
    return names_in(value) if isinstance(value, str) else set()


def _in_order(parameters: Mapping[str, Any], lets: Mapping[str, Any]) -> list[str]:
    """The parameters and the `let` names that they use, each after all that it uses."""
    values, uses, pending = {**lets, **parameters}, {}, list(parameters)[::-1]
    while pending:
        if (name := pending.pop()) not in uses:
            uses[name] = sorted(_mentions(values[name]) & values.keys())
            pending += uses[name]
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        first, *others = reversed(error.args[1])
        chain = listed(f"which needs {name!r}" for name in others).removeprefix("which ")
        raise InputError(f"parameters form a cycle: {first!r} {chain}.") from None


def _read_bounded(scope: Scope, value: Any, what: str) -> sp.Expr:
    """A formula that others may use in turn, and whose size is therefore limited."""
    formula = read_entry(scope, value, what)
    if tree_size(formula) > _MAX_LET_SIZE:
        raise InputError(f"{what} has over {_MAX_LET_SIZE:,} parts once its names are replaced.")
    return formula


def _with_let(scope: Scope, key: Any, value: Any) -> Scope:
    """The scope with one more named expression."""
    name, indices = split_key(key, "let")
    what, name = f"let {str(key).strip()!r}", canonical(name)
    if scope.declares(name):
        raise InputError(f"{what} repeats a name that the model already has.")
    if not all(map(is_name, indices)) or not len(set(indices)) == len(indices) <= MAX_AXES:
        raise InputError(
            f"{what} can take up to {MAX_AXES} different names as indices, as in r[i, j]."
        )
    labels, trial = tuple(map(canonical, indices)), scope
    with refusal(None, what):
        for label in labels:
            trial = trial.inside(label, 0, 0)
    expression = _read_bounded(trial, value, what)
    if not labels:
        return replace(scope, names={**scope.names, name: expression})
    formula = value if isinstance(value, str | sp.Basic) else expression
    macro = Macro(labels, scope, lambda inner: read_expression(inner, formula))
    return replace(scope, macros={**scope.macros, name: macro})


class Parameter:
    """One that the model declares.

    Attributes:
        source: as it was given, with its file read.
        value: a table's array, or else a number or a formula.
        varied: the symbol that a forcing varies, for an entry's place or for () as the whole.
    """

    def __init__(self, number: int, key: Any, source: Any, sizes: Mapping[str, int]) -> None:
        self.number, self.name, self.source = number, read_name(key, "parameters"), source
        self.value = entries_in(source, sizes)
        self.shape = axes_of(self.value)
        self.symbol = table_symbol(number, self.shape) if self.shape else array(f"p{number}")
        self.reach = source.reach if isinstance(source, TableFile) else Reach()
        self.varied: dict[tuple[int, ...], sp.Symbol] = {}


class Parameters:
    """Reads the parameters, and the `let` names, which may use each other.

    Attributes:
        names: the user's name for each symbol. Those that vary a table or its entries come last.
        values: a number for each symbol, or an array.
        meanings: what the name of each declared symbol stands for.
        directions: the direction of each offset that moves a whole table.
    """

    def __init__(self, given: Mapping[Any, Any], sizes: Mapping[str, int]) -> None:
        self._given, self._sizes = given, sizes
        self._declared = [Parameter(i, *pair, sizes) for i, pair in enumerate(given.items())]
        self.names = {own.symbol: own.name for own in self._declared}
        self.values: dict[sp.Symbol, Any] = dict.fromkeys(self.names, 0.0)
        self.meanings: dict[sp.Symbol, sp.Expr] = dict.fromkeys(self.names)
        self.directions: dict[sp.Symbol, sp.Symbol] = {}

    def find(self, key: Any, what: str) -> tuple[Parameter, tuple[int, ...]]:
        """The parameter that a key names, and the entry."""
        which, place = find_entry(key, self._given, self._sizes, what)
        own = self._declared[which]
        own.reach.add(i + 1 for i in place)
        if not own.reach.is_within(own.shape):
            raise InputError(
                f"{what} {own.name}{list(place)}, but {own.name} has {described(own.shape)}."
            )
        return own, place

    def varied(self, own: Parameter, place: tuple[int, ...]) -> sp.Symbol:
        """The symbol that a forcing varies. Ask for each one before `read`."""
        fresh = array(f"p{len(self.names)}") if own.shape else own.symbol
        symbol = own.varied.setdefault(place, fresh)
        self.names[symbol], self.values[symbol] = f"{own.name}{list(place) or ''}", 0.0
        return symbol

    def read(self, scope: Scope, lets: dict[Any, Any], others: Names) -> Scope:
        """The scope with all of them. `others` names the symbols that no constant may hold."""
        self._others = others
        declared = {canonical(own.name): own for own in self._declared}
        keys = {canonical(split_key(key, "let")[0]): key for key in lets}
        given = {name: own.value for name, own in declared.items()}
        for name in _in_order(given, {name: lets[key] for name, key in keys.items()}):
            if name not in declared:
                scope = _with_let(scope, keys[name], lets.pop(keys[name]))
                continue
            own = declared[name]
            if own.shape:
                scope.shared.tables[name] = table = self._table(own, scope)
                meaning = table.whole
            else:
                formula, number = self._constant(scope, own.value, f"parameter {own.name!r}")
                meaning = self._meaning(own.symbol, formula, number, bool(own.varied))
            self.meanings[own.symbol] = meaning
            if meaning != own.symbol:
                scope = replace(scope, names={**scope.names, name: meaning})
                scope.shared.followers.add(name)
        for key, value in lets.items():
            scope = _with_let(scope, key, value)
        return scope

    def _constant(self, scope: Scope, value: Any, what: str) -> tuple[sp.Expr, float]:
        """A formula in the parameters so far, and its value."""
        require_constant(formula := _read_bounded(scope, value, what), self._others, what)
        number = float(evaluate([formula], self.values)[0])
        if not np.isfinite(number):
            raise InputError(f"{what} has no finite value.")
        return formula, number

    def _meaning(self, symbol: sp.Expr, formula: sp.Expr, value: float, is_varied: bool) -> sp.Expr:
        if _follows(formula):
            return formula + symbol if is_varied else formula
        self.values[symbol] = value
        return symbol

    def _entries(self, own: Parameter, scope: Scope) -> tuple[Array, dict[Any, sp.Expr]]:
        """A table's values, and the formula of each entry that follows other parameters."""
        if own.value.dtype != object:
            return own.value, {}
        values, formulas = np.zeros(own.shape), {}
        for place, value in np.ndenumerate(own.value):
            if type(value) in (float, int) and abs(value) < np.inf:
                values[place] = value
                continue
            what = f"parameter {own.name!r}, entry {list(place)}"
            formula, values[place] = self._constant(scope, value, what)
            if _follows(formula):
                formulas[place] = formula
            if len(formulas) > _MAX_FORMULAS:
                raise InputError(
                    f"{what} is past the limit of {_MAX_FORMULAS} formulas in a table; "
                    "multiply a table of numbers by the parameter instead."
                )
        return values, formulas

    def _table(self, own: Parameter, scope: Scope) -> Table:
        values, formulas = self._entries(own, scope)
        self.values[own.symbol] = numbers = values.copy()
        for place in formulas:
            numbers[place] = 0
        offset = sp.S.Zero
        if whole := own.varied.get(()):
            self.directions[whole] = along = table_symbol(own.number, own.shape, is_direction=True)
            self.names[along], self.values[along] = f"direction of {own.name}", _direction(numbers)
            offset = whole * along
        for place, symbol in own.varied.items():
            if place:
                formula = formulas.get(place, sp.S.Zero)
                formulas[place] = self._meaning(symbol, formula, float(values[place]), True)
                numbers[place] = 0
        numbers.flags.writeable = False
        movers = symbols_in(offset, *formulas.values())
        is_varied = any(movers.intersection(p.varied.values()) for p in self._declared)
        return Table(own.name, own.symbol, values, formulas, own.reach, offset, is_varied)

    def check_tables(self, lengths: Set[int]) -> Iterator[str]:
        """Refuse a table that is longer than the loops over it, and give warnings about files.

        A header or labels that are numbers would otherwise pass for data, and shift all the rest.
        `lengths` are the model's sizes, and all its keys must have been read.
        """
        for own in self._declared:
            own.reach.lengths.update(lengths)
            if isinstance(own.source, TableFile):
                yield from own.source.checked()
            elif is_list(own.source) and not own.reach.allows(own.shape):
                raise InputError(f"parameter {own.name!r} {own.reach.refusal(own.shape)}.")


def _direction(numbers: Array) -> Array:
    """An arbitrary change of each entry, by up to its size. A 0 may be a rate, so it rises."""
    # This generator's stream is frozen, and a model's digest holds the result.
    draws = np.random.RandomState(0).uniform(-0.5, 0.5, numbers.shape)
    usual = np.median(np.abs(numbers[numbers != 0])) if numbers.any() else 1.0
    return (draws + np.sign(draws) / 2) * np.where(numbers, numbers, usual * np.sign(draws))


def _follows(formula: sp.Expr) -> bool:
    return any(not indices_in(symbol) for symbol in symbols_in(formula))
