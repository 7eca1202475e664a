"""The keys of a model, each read into its stored form."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy as sp

from linresp.errors import InputError
from linresp.expressions import algebra
from linresp.expressions.parser import canonical, is_name
from linresp.expressions.reader import Reader
from linresp.inputs import as_list, check_keys, parse_choice
from linresp.inputs.text import counted, shown, suggestion
from linresp.model.settings import Settings, constant_value
from linresp.model.variation import Rows, Variation, Vector

MAX_DIMENSION = 2000
MAX_NAMED = 10_000
MAX_NAME_LENGTH = 200
MAX_CONTROLS = 100


class ShapeError(InputError):
    """A list of the wrong length, which a decimal comma in a file may explain."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def _name(value: Any, key: str) -> str:
    """The name of a variable or parameter. A SymPy symbol may be called anything."""
    if isinstance(value, sp.Symbol | sp.Indexed):
        return getattr(value, "name", str(value))
    if not isinstance(value, str) or not is_name(value.strip()):
        several = key == "state" and isinstance(value, str) and re.search(r"\w[, ]+\w", value)
        advice = "list several as [x, y]" if several else "use letters, digits and '_', as in x_1"
        raise InputError(f"{key}: {shown(value)} is not a name; {advice}.")
    if len(value) > MAX_NAME_LENGTH:
        raise InputError(f"{key}: {shown(value)} is longer than {MAX_NAME_LENGTH} characters.")
    return value.strip()


def _pairs(mapping: Any, key: str, example: str) -> list[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping):
        raise InputError(
            f"{key} must hold 'name: value' pairs, such as {{{example}}}, not {shown(mapping)}."
        )
    if len(mapping) > MAX_NAMED:
        raise InputError(f"{key} has more entries than the limit of {MAX_NAMED}.")
    return list(mapping.items())


def _labelled(mapping: Any, key: str, example: str) -> dict[str, Any]:
    """Forcings or observables by label. A label is any one line of text."""
    result = {}
    for name, value in _pairs(mapping, key, example):
        label = str(name).strip()
        if not label or not label.isprintable() or len(label) > MAX_NAME_LENGTH:
            raise InputError(
                f"{key}: the label {shown(name)} must be one line of 1 to {MAX_NAME_LENGTH} "
                "printable characters."
            )
        if label in result:
            raise InputError(f"{key}: the label {shown(label)} is given twice.")
        result[label] = value
    if not result:
        raise InputError(f"{key} needs at least one entry, such as {{{example}}}.")
    return result


def _entries(value: Any) -> list[Any]:
    """A list's entries. A matrix with one row or one column counts as a list."""
    shape = getattr(value, "shape", ())
    if hasattr(value, "tolist") and len(shape) == 2 and 1 in shape:
        return [entry for row in value.tolist() for entry in row]
    return as_list(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "shape", ()) != ()


def _find(name: Any, names: Sequence[str], what: str, kind: str) -> int:
    """Where `name` stands among the model's variables or parameters."""
    text = name.name if isinstance(name, sp.Symbol) else str(name).strip()
    if text in names:
        return names.index(text)
    for index, candidate in enumerate(names):
        if canonical(candidate) == canonical(text):
            return index
    advice = suggestion(text, names, f"{kind}s")
    raise InputError(f"{what} {shown(text)}, which is not a {kind}; {advice}")


def overridden(parameters: Any, changes: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """The parameters, with some values replaced."""
    result = dict(_pairs(parameters, "parameters", "a: 0.5"))
    keys, changed = list(result), set()
    names = [_name(key, "parameters") for key in keys]
    for name, value in changes:
        index = _find(name, names, "cannot set", "parameter")
        if index in changed:
            raise InputError(f"parameter {names[index]!r} is set twice.")
        changed.add(index)
        result[keys[index]] = value
    return result


class Definition:
    """Reads the other keys, once the variables and parameters are named."""

    def __init__(self, state: Any, parameters: Any) -> None:
        self.state_names = tuple(_name(entry, "state") for entry in _entries(state))
        if not 1 <= len(self.state_names) <= MAX_DIMENSION:
            count = len(self.state_names)
            raise InputError(f"state must name 1 to {MAX_DIMENSION} variables, not {count}.")
        given = _pairs({} if parameters is None else parameters, "parameters", "a: 0.5")
        self.parameter_names = tuple(_name(name, "parameters") for name, _ in given)
        self.state = tuple(sp.Symbol(f"x{i}", real=True) for i in range(len(self.state_names)))
        self.parameters = tuple(sp.Symbol(f"p{i}", real=True) for i in range(len(given)))

        names: dict[str, sp.Expr] = {}
        every_name = self.state_names + self.parameter_names
        for name, symbol in zip(every_name, self.state + self.parameters, strict=True):
            if canonical(name) in names:
                raise InputError(f"{name!r} is named twice in state and parameters.")
            names[canonical(name)] = symbol
        self.user_names = dict(zip(names.values(), every_name, strict=True))
        self.reader = Reader(names)

        # No parameter is defined by another, since ∂b/∂a would then be ambiguous.
        self.values: dict[sp.Symbol, float] = {}
        for name, symbol, pair in zip(self.parameter_names, self.parameters, given, strict=True):
            what = f"parameter {name!r}"
            self.values[symbol] = constant_value(self.constant(pair[1], what, ()), {}, what)

    def constant(self, value: Any, what: str, allowed: Iterable[sp.Symbol]) -> sp.Expr:
        """An expression that holds no symbols but those allowed."""
        expression = self.reader.read(value, what)
        if others := algebra.symbols_in(expression).difference(allowed):
            name = min(self.user_names[symbol] for symbol in others)
            raise InputError(f"{what} must be a constant, but depends on {name!r}.")
        return expression

    def per_variable(self, value: Any, what: str, key: str) -> list[tuple[Any, str]]:
        """One entry for each variable, with the phrase that names it."""
        if isinstance(value, Mapping):
            raise InputError(f"{what} must be a list in the order of state, not {shown(value)}.")
        entries = _entries(value)
        if len(entries) != len(self.state):
            raise ShapeError(
                f"{what} has {counted(len(entries), 'entry', 'entries')}, "
                f"but state has {counted(len(self.state), 'variable')}.",
                key,
            )
        return [(e, f"{what} for {n!r}") for e, n in zip(entries, self.state_names, strict=True)]

    def vector(self, value: Any, what: str, key: str) -> Vector:
        """One expression for each variable."""
        return tuple(self.reader.read(*entry) for entry in self.per_variable(value, what, key))

    def diffusion(self, value: Any) -> tuple[list[dict[int, sp.Expr]], int]:
        """The entries of each row of σ that are not zero, and the number of columns."""
        size = len(self.state)
        if not _is_list(value):
            diagonal = (self.reader.read(value, "diffusion"),) * size
        elif not any(map(_is_list, as_list(value))):
            diagonal = self.vector(value, "diffusion", "diffusion")
        else:
            return self._matrix([_entries(row) for row in as_list(value)])
        return [{i: entry} if entry != 0 else {} for i, entry in enumerate(diagonal)], size

    def _matrix(self, rows: list[list[Any]]) -> tuple[list[dict[int, sp.Expr]], int]:
        if len(rows) != len(self.state):
            raise ShapeError(
                f"diffusion has {counted(len(rows), 'row')}, "
                f"but state has {counted(len(self.state), 'variable')}.",
                "diffusion",
            )
        width = len(rows[0])
        if not 1 <= width <= MAX_DIMENSION:
            raise InputError(f"diffusion must have 1 to {MAX_DIMENSION} columns, not {width}.")
        result = []
        for i, row in enumerate(rows):
            if len(row) != width:
                raise ShapeError(
                    f"diffusion row {i + 1} has {counted(len(row), 'entry', 'entries')}, "
                    f"but row 1 has {width}.",
                    "diffusion",
                )
            entries = {
                k: self.reader.read(entry, f"diffusion row {i + 1}, column {k + 1}")
                for k, entry in enumerate(row)
                if not (type(entry) in (int, float) and entry == 0)
            }
            result.append({k: entry for k, entry in entries.items() if entry is not sp.S.Zero})
        return result, width

    def settings(self, periodic: Any, initial: Any) -> Settings:
        """The periods and the starting point."""
        periods: dict[int, sp.Expr] = {}
        for name, value in _pairs({} if periodic is None else periodic, "periodic", "x: 2*pi"):
            index = _find(name, self.state_names, "periodic names", "state variable")
            what = f"periodic: the period of {self.state_names[index]!r}"
            if index in periods:
                raise InputError(f"{what} is given twice.")
            periods[index] = self.constant(value, what, self.parameters)
        if initial is not None:
            entries = self.per_variable(initial, "initial", "initial")
            initial = tuple(self.constant(*entry, self.parameters) for entry in entries)
        return Settings(self.state_names, periods, initial)

    def observables(self, mapping: Any) -> dict[str, sp.Expr]:
        """θ by label."""
        result = {}
        for label, value in _labelled(mapping, "observables", "position: x").items():
            entries = _entries(value)
            if len(entries) != 1:
                message = f"observable {label!r} must be one expression, not {shown(value)}."
                raise ShapeError(message, "observables")
            result[label] = self.reader.read(entries[0], f"observable {label!r}")
        return result

    def controls(self, value: Any) -> Vector:
        """The user's own functions for the control variates."""
        entries = list(value.values()) if isinstance(value, Mapping) else _entries(value)
        if len(entries) > MAX_CONTROLS:
            raise InputError(f"controls has more entries than the limit of {MAX_CONTROLS}.")
        return tuple(self.reader.read(e, f"control {n}") for n, e in enumerate(entries, start=1))

    def forcings(
        self,
        mapping: Any,
        drift: Vector,
        noise: Rows,
        observables: Mapping[str, sp.Expr],
        settings: Settings,
    ) -> dict[str, Variation]:
        """What each forcing changes, by label."""
        result = {}
        for label, value in _labelled(mapping, "forcings", "tilt: [1]").items():
            what = f"forcing {label!r}"
            if not isinstance(value, Mapping):
                result[label] = Variation(self.vector(value, what, "forcings"), (), {}, {})
                continue
            check_keys(value, ["parameter", "total"], what)
            if "parameter" not in value:
                raise InputError(f"{what} needs the key 'parameter'.")
            name, *others = as_list(value["parameter"]) or [""]
            if others:
                raise InputError(f"{what} can vary one parameter only; add a forcing for each.")
            total = _truth(value["total"], f"{what}: total") if "total" in value else None
            index = _find(name, self.parameter_names, f"{what} varies", "parameter")
            parameter = self.parameters[index]
            what = f"{what} varies {self.parameter_names[index]!r}"
            if parameter in algebra.symbols_in(*settings.periods.values()):
                raise InputError(
                    f"{what}, which also enters a period; rescale that variable to a fixed period."
                )
            result[label] = Variation.of_parameter(
                parameter, total, drift, noise, observables, what
            )
        return result


def _truth(value: Any, what: str) -> bool:
    word = str(value).strip().lower()
    word = {"yes": "true", "on": "true", "no": "false", "off": "false"}.get(word, word)
    return parse_choice(word, what, ["true", "false"]) == "true"
