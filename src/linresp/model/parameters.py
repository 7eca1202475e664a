"""What each parameter's name stands for.

One that is written in terms of others stands for its formula, so that whatever moves them moves
it. If a forcing varies it too, its own symbol is an offset from that formula, with the value 0.

A table that is varied as a whole gets such an offset along one random direction, and so passes for
a scalar parameter. Each derivative is linear in that direction, which gives those in all entries.
"""

from __future__ import annotations

import graphlib
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.expressions.algebra import symbols_in
from linresp.expressions.arrays import (
    Reach,
    Shape,
    Table,
    described,
    exact,
    indices_in,
    table_symbol,
)
from linresp.expressions.numeric import evaluate
from linresp.expressions.parser import names_in
from linresp.expressions.reader import ExpressionReader
from linresp.expressions.scope import Scope, canonical
from linresp.inputs.text import listed
from linresp.model.given import TableFile, entries_in, find_entry
from linresp.model.keyed import (
    is_list,
    read_bounded,
    read_name,
    require_constant,
    split_key,
    with_let,
)

#: Each entry of a table that is a formula in parameters is a term of its own in every equation.
_MAX_FORMULAS = 200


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


class Parameters:
    """Reads the parameters, and the `let` names, which may use each other.

    Attributes:
        names: the user's name for each of `symbols`. A table's entry that is varied comes last.
        values: a number for each symbol, or an array.
        meanings: what each declared name stands for.
    """

    def __init__(self, given: Mapping[Any, Any], sizes: Mapping[str, int]) -> None:
        self._sources, self._sizes = list(given.values()), sizes
        self._given = [entries_in(value, sizes) for value in self._sources]
        self._reaches = [v.reach if isinstance(v, TableFile) else Reach() for v in self._sources]
        self.names = [read_name(key, "parameters") for key in given]
        self.symbols = [
            table_symbol(i, value.shape) if is_list(value) else sp.Symbol(f"p{i}", real=True)
            for i, value in enumerate(self._given)
        ]
        self.values: dict[sp.Symbol, Any] = dict.fromkeys(self.symbols, 0.0)
        self.meanings = list(self.symbols)
        self._varied: dict[tuple[int, tuple[int, ...]], int] = {}
        #: The direction of each offset that moves a whole table.
        self.directions: dict[sp.Symbol, sp.Symbol] = {}

    @property
    def user_names(self) -> dict[sp.Symbol, str]:
        """The user's name for each symbol."""
        return dict(zip(self.symbols, self.names, strict=True))

    def find(self, key: Any, what: str) -> tuple[int, tuple[int, ...], Shape]:
        """The parameter that a key names, the entry, and its shape if it is a whole table."""
        declared = self.names[: len(self._given)]
        which, place = find_entry(key, declared, self._sources, self._sizes, what)
        name, shape = self.names[which], np.shape(self._given[which])
        self._reaches[which].add(i + 1 for i in place)
        if not self._reaches[which].is_within(shape):
            raise InputError(f"{what} {name}{list(place)}, but {name} has {described(shape)}.")
        return which, place, shape[len(place) :]

    def varied(self, which: int, place: tuple[int, ...]) -> tuple[sp.Symbol, str]:
        """The symbol that a forcing varies, and its name. Ask for each one before `read`."""
        own = len(self.symbols) if is_list(self._given[which]) else which
        own = self._varied.setdefault((which, place), own)
        if own == len(self.symbols):
            self._add(sp.Symbol(f"p{own}", real=True), f"{self.names[which]}{list(place) or ''}")
        return self.symbols[own], self.names[own]

    def _add(self, symbol: sp.Symbol, name: str, value: Any = 0.0) -> None:
        self.names.append(name)
        self.symbols.append(symbol)
        self.values[symbol] = value

    def read(self, scope: Scope, lets: dict[Any, Any], others: Mapping[Any, str]) -> Scope:
        """The scope with all of them. `others` names the symbols that no constant may hold."""
        self._others = others
        places = {canonical(name): i for i, name in enumerate(self.names[: len(self._given)])}
        keys = {canonical(split_key(key, "let")[0]): key for key in lets}
        given = {name: self._given[i] for name, i in places.items()}
        for name in _in_order(given, {name: lets[key] for name, key in keys.items()}):
            if name not in places:
                scope = with_let(scope, keys[name], lets.pop(keys[name]))
                continue
            i = places[name]
            if is_list(given[name]):
                scope.shared.tables[name] = table = self._table(i, ExpressionReader(scope))
                self.meanings[i] = table.whole
            else:
                what = f"parameter {self.names[i]!r}"
                formula = self._constant(ExpressionReader(scope), given[name], what)
                self.meanings[i] = self._meaning(i, formula, (i, ()) in self._varied, what)
            if self.meanings[i] != self.symbols[i]:
                scope = replace(scope, names={**scope.names, name: self.meanings[i]})
                scope.shared.followers.update([] if is_list(given[name]) else [name])
        for key, value in lets.items():
            scope = with_let(scope, key, value)
        return scope

    def _constant(self, reader: ExpressionReader, value: Any, what: str) -> sp.Expr:
        require_constant(formula := read_bounded(reader, value, what), self._others, what)
        return formula

    def _meaning(self, i: int, formula: sp.Expr, is_varied: bool, what: str) -> sp.Expr:
        value = _number(formula, self.values, what)
        if _follows(formula):
            return formula + self.symbols[i] if is_varied else formula
        self.values[self.symbols[i]] = value
        return self.symbols[i]

    def _table(self, i: int, reader: ExpressionReader) -> Table:
        given = self._given[i]
        formulas: dict[tuple[int, ...], sp.Expr] = {}
        numbers = np.zeros(given.shape) if given.dtype == object else given.copy()
        for place, value in np.ndenumerate(given) if given.dtype == object else ():
            what = f"parameter {self.names[i]!r}, entry {list(place)}"
            if type(value) in (float, int) and abs(value) < np.inf:
                numbers[place] = value
            elif _follows(formula := self._constant(reader, value, what)):
                _number(formulas.setdefault(place, formula), self.values, what)
            else:
                numbers[place] = _number(formula, {}, what)
            if len(formulas) > _MAX_FORMULAS:
                raise InputError(
                    f"{what} is past the limit of {_MAX_FORMULAS} formulas in a table; "
                    "multiply a table of numbers by the parameter instead."
                )
        offset = sp.S.Zero
        if own := self._varied.get((i, ())):
            direction = table_symbol(i, numbers.shape, is_direction=True)
            self._add(direction, f"direction of {self.names[i]}", _direction(numbers))
            self.directions[self.symbols[own]] = direction
            offset = self.symbols[own] * direction
        for (which, place), own in self._varied.items():
            if which == i and place:
                formula = formulas.get(place, exact(numbers[place]))
                formulas[place], numbers[place] = self._meaning(own, formula, True, ""), 0
        numbers.flags.writeable = False
        self.values[self.symbols[i]] = numbers
        values = numbers.copy()
        for place, formula in formulas.items():
            values[place] = _number(formula, self.values, "")
        movers = symbols_in(offset, *formulas.values())
        is_varied = any(self.symbols[own] in movers for own in self._varied.values())
        return Table(
            self.names[i], self.symbols[i], values, formulas, self._reaches[i], offset, is_varied
        )

    def check_tables(self, lengths: Set[int]) -> list[str]:
        """Refuse a table that is longer than the loops over it, and return warnings about files.

        A header or labels that are numbers would otherwise pass for data, and shift all the rest.
        `lengths` are the model's sizes, and all its keys must have been read.
        """
        warnings = []
        for name, source, reach in zip(self.names, self._sources, self._reaches, strict=False):
            reach.lengths.update(lengths)
            if isinstance(source, TableFile):
                warnings += source.checked()
            elif is_list(source) and not reach.allows(shape := source.shape):
                raise InputError(f"parameter {name!r} {reach.refusal(shape)}.")
        return warnings


def _direction(numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    """An arbitrary change of each entry, by up to its size. A 0 may be a rate, so it rises."""
    # This generator's stream is frozen, and a model's digest holds the result.
    draws = np.random.RandomState(0).uniform(-0.5, 0.5, numbers.shape)
    usual = np.median(np.abs(numbers[numbers != 0])) if numbers.any() else 1.0
    return (draws + np.sign(draws) / 2) * np.where(numbers, numbers, usual * np.sign(draws))


def _number(formula: sp.Expr, values: Mapping[sp.Symbol, float], what: str) -> float:
    number = float(evaluate([formula], values)[0])
    if not np.isfinite(number):
        raise InputError(f"{what} has no finite value.")
    return number


def _follows(formula: sp.Expr) -> bool:
    return any(not indices_in(symbol) for symbol in symbols_in(formula))
