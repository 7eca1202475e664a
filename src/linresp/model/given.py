"""The parameters as they were given: with their files read, and with some of them set anew."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.names import canonical
from linresp.expressions.reader import Reader
from linresp.expressions.scope import Scope
from linresp.expressions.tables import described
from linresp.inputs import as_list, parse_count
from linresp.inputs.sources import file_of, structured
from linresp.inputs.tables import as_table, check_size, read_table
from linresp.inputs.text import counted, shown
from linresp.model.declarations import find_name, is_list, pairs_of, read_name, read_sizes
from linresp.model.keyed import MAX_AXES, split_key


def _from_lists(value: Any, what: str) -> Any:
    """An array of numbers, or else of whatever the entries are."""
    shape: list[int] = []
    level = [value]
    while any(map(is_list, level)):
        rows = [as_list(row) if is_list(row) else None for row in level]
        lengths = [0 if row is None else len(row) for row in rows]
        if len(set(lengths)) > 1 or not lengths[0]:
            odd = next((k for k, n in enumerate(lengths) if n != lengths[0]), 0)
            first = f", but row 1 has {lengths[0] or 'none'}" if odd else ""
            subject = f"{what}: row {odd + 1}" if shape else what
            raise InputError(
                f"{subject} has a list of {counted(lengths[odd], 'entry', 'entries')}{first}."
            )
        shape.append(lengths[0])
        check_size(sum(lengths), what)
        level = [entry for row in rows for entry in row or ()]
        if len(shape) > MAX_AXES or all(type(entry) is float for entry in level):
            break
    if all(type(entry) is float for entry in level):
        return as_table(np.reshape(level, shape), what)
    return np.fromiter(level, object).reshape(shape)


def _loaded(value: Any, folder: Path, what: str) -> Any:
    if path := file_of(value := structured(value, what), folder, what):
        try:
            return read_table(path)
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
    if not is_list(value) and not isinstance(value, range):
        return value
    value = value.toarray() if hasattr(value, "toarray") else value
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OU":
        return as_table(value, what)
    return _from_lists(as_list(value), what)


def with_tables(parameters: Any, folder: Path) -> dict[Any, Any]:
    """A copy of the parameters, in which each list and each file has become an array."""
    result, entries = {}, 0
    for key, value in pairs_of({} if parameters is None else parameters, "parameters", "a: 0.5"):
        what = f"parameter {read_name(key, 'parameters')!r}"
        result[key] = table = _loaded(value, folder, what)
        if is_list(table):
            if table.ndim > MAX_AXES:
                raise InputError(f"{what} has more axes than the limit of {MAX_AXES}.")
            check_size(entries := entries + table.size, f"with {what}, the model")
    return result


def find_entry(
    key: Any, names: Sequence[str], values: Sequence[Any], sizes: Mapping[str, int], what: str
) -> tuple[int, tuple[int, ...]]:
    """Which parameter a key such as `a` or `m[3]` names, and which of its entries."""
    if "[" not in str(key) or str(key) in names:
        return find_name(key, names, what, "parameter"), ()
    name, parts = split_key(key, what)
    shape = np.shape(values[which := find_name(name, names, what, "parameter")])
    what = f"{what} {shown(str(key))}"
    if len(parts) != len(shape):
        cause = f"has {described(shape)}" if shape else "is a scalar, and takes no index"
        raise InputError(f"{what}, but {name} {cause}.")
    reader = Reader(Scope({canonical(name): sp.Integer(size) for name, size in sizes.items()}))
    what = f"{what}, whose index"
    place = zip(parts, shape, strict=True)
    return which, tuple(parse_count(reader.read(i, what), what, 0, n - 1) for i, n in place)


def with_changes(
    parameters: Any, sizes: Any, changes: Iterable[tuple[Any, Any]], folder: Path
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The parameters and the sizes, with some values or entries replaced."""
    parameters, sizes = with_tables(parameters, folder), dict(pairs_of(sizes, "sizes", "N: 64"))
    if sizes.keys() & parameters.keys():
        return parameters, sizes
    keys, values = [*parameters, *sizes], [*parameters.values(), *sizes.values()]
    names, count, changed = [read_name(key, "parameters") for key in keys], len(parameters), set()
    # An entry is set last, in the table and with the sizes that the other changes leave.
    for key, value in sorted(changes, key=lambda change: "[" in str(change[0])):
        known = read_sizes(dict(zip(sizes, values[count:], strict=True))) if "[" in str(key) else {}
        which, place = find_entry(key, names, values, known, "cannot set")
        if (which, place) in changed:
            raise InputError(f"parameter {names[which]!r} is set twice.")
        changed.add((which, place))
        if place:
            values[which] = values[which].astype(object)
            values[which][place] = value
        else:
            what = f"parameter {names[which]!r}"
            values[which] = _loaded(value, folder, what) if which < count else value
    pairs = list(zip(keys, values, strict=True))
    return dict(pairs[:count]), dict(pairs[count:])
