"""The parameters as they were given: with their files read, and with some of them set anew."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.names import canonical
from linresp.expressions.reader import Reader
from linresp.expressions.scope import Scope
from linresp.expressions.tables import Reach, described
from linresp.inputs import as_list, parse_count
from linresp.inputs.sources import files_of, structured
from linresp.inputs.tables import as_table, check_size, order_fault, read_table
from linresp.inputs.text import counted, shown
from linresp.model.declarations import find_name, is_list, pairs_of, read_name, read_sizes
from linresp.model.keyed import MAX_AXES, split_key
from linresp.model.table_file import TableFile

Built = TypeVar("Built")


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


def _loaded(value: Any, folders: Sequence[Path], what: str) -> Any:
    if paths := files_of(value := structured(value, what), folders, what):
        try:
            readings, fault = read_table(paths[0], value.get("column"))
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
        notes = [
            f"{what}: {paths[0]}, in the model's folder, is read, and not {other.absolute()}; "
            "for that one, give its full path."
            for other in paths[1:]
        ]
        return TableFile(f"{what}: {paths[0]}", readings, fault, readings[0], notes)
    if not is_list(value) and not isinstance(value, range):
        return value
    if hasattr(value, "iloc") and value.ndim == 2 and (fault := order_fault(*value.axes)):
        raise InputError(f"{what}: {fault}.")
    value = value.toarray() if hasattr(value, "toarray") else value
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OU":
        return as_table(value, what)
    return _from_lists(as_list(value), what)


def with_tables(parameters: Any, folder: Path) -> dict[Any, Any]:
    """A copy of the parameters, in which each list is an array and each file a `TableFile`."""
    result, entries = {}, 0
    for key, value in pairs_of({} if parameters is None else parameters, "parameters", "a: 0.5"):
        what = f"parameter {read_name(key, 'parameters')!r}"
        result[key] = _loaded(value, [folder], what)
        if is_list(table := entries_in(result[key])):
            if table.ndim > MAX_AXES:
                raise InputError(f"{what} has more axes than the limit of {MAX_AXES}.")
            check_size(entries := entries + table.size, f"with {what}, the model")
    return result


def entries_in(value: Any) -> Any:
    """A file's table as it is read at present, or else the value itself."""
    return value.chosen.numbers if isinstance(value, TableFile) else value


def with_fitting_files(keys: Mapping[str, Any], build: Callable[[dict[str, Any]], Built]) -> Built:
    """Build a model from its keys, with the reading of each file that fits it.

    Only reading the model shows what shapes it needs. So if it is refused, and what it has read so
    far suits another reading of a file, it is built again with that one.
    """
    parameters = with_tables(keys.get("parameters"), Path())
    files = {k: replace(v, reach=Reach()) for k, v in parameters.items() if type(v) is TableFile}
    refusals: dict[tuple[Any, ...], InputError] = {}
    while True:
        files = {key: replace(file, chosen=file.best()) for key, file in files.items()}
        if (choice := tuple(file.chosen for file in files.values())) in refusals:
            for file in files.values():
                file.check_entries()
            raise refusals[choice]
        try:
            return build({**keys, "parameters": parameters | files})
        except InputError as error:
            refusals[choice] = error


def find_entry(
    key: Any, names: Sequence[str], values: Sequence[Any], sizes: Mapping[str, int], what: str
) -> tuple[int, tuple[int, ...]]:
    """Which parameter a key such as `a` or `m[3]` names, and which of its entries.

    A file has an entry if any of its readings has it.
    """
    if "[" not in str(key) or str(key) in names:
        return find_name(key, names, what, "parameter"), ()
    name, parts = split_key(key, what)
    value = values[which := find_name(name, names, what, "parameter")]
    tables = [r.numbers for r in value.readings] if isinstance(value, TableFile) else [value]
    shape = np.shape(max(tables, key=lambda table: (np.ndim(table) == len(parts), np.size(table))))
    what = f"{what} {shown(str(key))}"
    if len(parts) != len(shape):
        cause = f"has {described(shape)}" if shape else "is a scalar, and takes no index"
        raise InputError(f"{what}, but {name} {cause}.")
    reader = Reader(Scope({canonical(name): sp.Integer(size) for name, size in sizes.items()}))
    what = f"{what}, whose index"
    place = zip(parts, shape, strict=True)
    return which, tuple(parse_count(reader.read(i, what), what, 0, n - 1) for i, n in place)


def _with_entry(table: Any, place: tuple[int, ...], value: Any) -> Any:
    """A copy with one entry set. A file keeps the readings that have that entry."""
    if isinstance(table, TableFile):
        reach = Reach({axis: i + 1 for axis, i in enumerate(place)})
        kept = (r for r in table.readings if reach.is_within(r.shape))
        readings = [replace(r, numbers=_with_entry(r.numbers, place, value)) for r in kept]
        return replace(table, readings=readings)
    table = table.astype(object)
    table[place] = value
    return table


def with_changes(
    parameters: Any, sizes: Any, changes: Iterable[tuple[Any, Any]], folder: Path
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The parameters and the sizes, with some values or entries replaced.

    A file's path is from `folder`. One that a change names may also be in the working folder.
    """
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
            values[which] = _with_entry(values[which], place, value)
        else:
            what = f"parameter {names[which]!r}"
            values[which] = _loaded(value, [folder, Path()], what) if which < count else value
    pairs = list(zip(keys, values, strict=True))
    return dict(pairs[:count]), dict(pairs[count:])
