"""What a model declares by name: its state, sizes, parameters and labels."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.arrays import Shape
from linresp.expressions.reader import Reader
from linresp.expressions.scope import Scope, canonical, is_name
from linresp.inputs import as_list, parse_count
from linresp.inputs.text import shown, suggestion
from linresp.model.keyed import MAX_AXES

MAX_DIMENSION = 2000
MAX_NAMED = 10_000
MAX_NAME_LENGTH = 200
MAX_ENTRIES = 100_000


def read_name(value: Any, key: str) -> str:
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


def pairs_of(mapping: Any, key: str, example: str) -> list[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping):
        raise InputError(
            f"{key} must hold 'name: value' pairs, such as {{{example}}}, not {shown(mapping)}."
        )
    if len(mapping) > MAX_NAMED:
        raise InputError(f"{key} has more entries than the limit of {MAX_NAMED}.")
    return list(mapping.items())


def labelled(mapping: Any, key: str, example: str) -> dict[str, Any]:
    """Forcings or observables by label. A label is any one line of text."""
    result = {}
    for name, value in pairs_of(mapping, key, example):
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


def entries_of(value: Any) -> list[Any]:
    """A list's entries. A matrix with one row or one column counts as a list."""
    shape = getattr(value, "shape", ())
    if hasattr(value, "tolist") and len(shape) == 2 and 1 in shape:
        return [entry for row in value.tolist() for entry in row]
    return as_list(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "shape", ()) != ()


def find_name(name: Any, names: Sequence[str], what: str, kind: str) -> int:
    """Where `name` stands among the model's variables or parameters."""
    text = name.name if isinstance(name, sp.Symbol) else str(name).strip()
    if text in names:
        return names.index(text)
    for index, candidate in enumerate(names):
        if canonical(candidate) == canonical(text):
            return index
    advice = suggestion(text, names, f"{kind}s")
    raise InputError(f"{what} {shown(text)}, which is not a {kind}; {advice}")


def read_sizes(sizes: Any) -> dict[str, int]:
    result: dict[str, int] = {}
    for key, value in pairs_of({} if sizes is None else sizes, "sizes", "N: 64"):
        name = read_name(key, "sizes")
        if canonical(name) in map(canonical, result):
            raise InputError(f"{name!r} is named twice in sizes.")
        result[name] = _size(value, f"size {name!r}", Reader(Scope({})))
    return result


def _size(value: Any, what: str, reader: Reader) -> int:
    return parse_count(reader.read(value, what), what, 1, MAX_ENTRIES)


def read_shapes(state: Any, key: str, reader: Reader) -> tuple[tuple[str, ...], list[Shape]]:
    """The names under `state` or `noises`, and their shapes."""
    if not isinstance(state, Mapping):
        state = [(name, []) for name in entries_of(state)]
    pairs = list(state.items() if isinstance(state, Mapping) else state)
    names = tuple(read_name(name, key) for name, _ in pairs)
    if not 1 <= len(names) <= MAX_DIMENSION:
        raise InputError(f"{key} must name 1 to {MAX_DIMENSION} variables, not {len(names)}.")
    shapes = []
    for name, (_, axes) in zip(names, pairs, strict=True):
        if len(as_list(axes)) > MAX_AXES:
            raise InputError(f"{key}: {name!r} has more axes than the limit of {MAX_AXES}.")
        shapes.append(
            tuple(_size(n, f"{key}: the size of {name!r}", reader) for n in as_list(axes))
        )
    if (count := sum(map(math.prod, shapes))) > MAX_ENTRIES:
        raise InputError(f"{key} has {count:,} entries, over the limit of {MAX_ENTRIES:,}.")
    return names, shapes
