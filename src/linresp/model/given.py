"""The parameters as they were given: with their files read, and with some of them set anew."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from linresp.errors import InputError
from linresp.expressions.arrays import Reach, described
from linresp.expressions.reader import Sizes, read_count, read_entry, size_names
from linresp.expressions.scope import Scope
from linresp.inputs.sources import files_of, structured
from linresp.inputs.tables import Reading, as_table, check_size, order_fault, read_table
from linresp.inputs.text import counted, shown
from linresp.inputs.values import as_list, axes_of, is_list, mapping_of
from linresp.model.keyed import MAX_AXES, find_name, read_name, read_sizes, split_key
from linresp.model.sde import Sde

Place = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class TableFile:
    """A parameter's file, once it has been read. The model keeps this, and not the file.

    Attributes:
        what: the parameter and the path, with which a message starts.
        readings, fault: what `read_table` gave.
        chosen: the reading that the model is built with.
        notes: warnings that hold for any reading.
        reach: how much of the table the model has read so far.
    """

    what: str
    path: Path
    readings: list[Reading]
    fault: str
    chosen: Reading
    notes: list[str]
    reach: Reach = field(default_factory=Reach)

    def best(self) -> Reading:
        """The first reading if the model allows it, or else the one that fits most closely."""
        reach = self.reach
        if reach.allows(self.readings[0].shape) and not self.fault:
            return self.readings[0]
        if held := [r for r in self.readings if reach.is_within(r.shape)]:
            return min(held, key=lambda r: (not reach.allows(r.shape), r.numbers.size))
        return max(self.readings, key=lambda r: (len(r.shape) == len(reach.shape), r.numbers.size))

    def check_entries(self) -> None:
        """Refuse a file that lacks what the model reads, if more can be said than its shape."""
        shape = self.chosen.shape
        if self.fault and not self.reach.is_within(shape):
            raise InputError(f"{self.what}{self.fault}.")
        if len(self.reach.shape) == 1 and len(shape) == 2:
            raise InputError(
                f"{self.what} has {shape[1]} columns of numbers, but the model reads a list; say "
                "which, as in {file: PATH, column: NAME}, or by its number from 0."
            )

    def checked(self) -> Iterator[str]:
        """Refuse the chosen reading unless it is the one that fits, and give the warnings."""
        reach, chosen, fault = self.reach, self.chosen, self.fault
        if chosen is not self.best() or not reach.allows(chosen.shape):
            raise InputError(f"{self.what}{fault or ' ' + reach.refusal(chosen.shape)}.")
        yield from self.notes
        if not all(reach.shape or [0]):  # The model reads none of it.
            return
        rivals, doubts = self._rivals(), list(chosen.doubts)
        for other in rivals:
            if other.shape == chosen.shape and chosen is not self.readings[0]:
                raise InputError(
                    f"{self.what} fits the model both {chosen} and {other}; name its columns in a "
                    "header, or remove what is not data."
                )
        if rivals:
            doubts.append(f"it can also be read {rivals[0]}")
        if reach.shape != chosen.shape:
            shortfall = reach.shortfall(chosen.shape)
            doubts.append(f"it {shortfall}, so a header or a total may have been taken for data")
        if fault and not all(reach.spans.values() or [0]):
            doubts.append(f"no loop confirms that shape, and as it stands it is refused{fault}")
        if doubts:
            yield f"{self.what} is read {chosen}: {'; '.join(doubts)}."

    def _rivals(self) -> list[Reading]:
        """The readings that also fit, and would give the model other numbers."""
        reach, read = self.reach, tuple(map(slice, self.reach.shape))
        rivals = [
            other
            for other in self.readings
            if reach.allows(other.shape)
            and not np.array_equal(other.numbers[read], self.chosen.numbers[read])
        ]
        # A range that is taken from the table fits any length, but one of the sizes is likelier.
        if reach.sets_range and self.chosen.shape[0] not in reach.lengths:
            rivals += [r for r in self.readings if r.shape[0] in reach.lengths]
        return rivals


@dataclass(frozen=True, eq=False)
class FilledTable:
    """A table of one value, but for the `entries` that were set. Its shape follows the sizes."""

    what: str
    axes: list[Any]
    fill: Any
    entries: dict[Place, Any] = field(default_factory=dict)

    def at_sizes(self, sizes: Sizes) -> Any:
        """The array of its entries."""
        what, fill = self.what, self.fill
        shape = tuple(read_count(n, f"{what}: its shape", sizes) for n in self.axes)
        if not 1 <= len(shape) <= MAX_AXES:
            raise InputError(f"{what} needs a shape of 1 to {MAX_AXES} axes, not {len(shape)}.")
        check_size(math.prod(shape), what)
        # A formula in other names than sizes is left to `Parameters`. Even pi may be one of those.
        if not re.search("pi|π", str(fill)):
            with contextlib.suppress(InputError):
                fill = float(read_entry(Scope(size_names(sizes)), fill, what))
        table = np.empty(shape, float if type(fill) is float and not self.entries else object)
        table.fill(fill)
        for place, value in self.entries.items():
            if np.any(np.greater_equal(place, shape)):
                raise InputError(f"{what} has {described(shape)}, but {list(place)} was set.")
            table[place] = value
        return table


def _from_lists(value: Any, what: str) -> Any:
    """An array of numbers, or else of whatever the entries are."""
    shape: list[int] = []
    level = [value]
    while len(shape) <= MAX_AXES and any(type(e) is not float and is_list(e) for e in level):
        rows = [as_list(row) if is_list(row) else [] for row in level]
        lengths = list(map(len, rows))
        odd = next((k for k, n in enumerate(lengths) if n != lengths[0]), 0)
        if odd or not lengths[0]:
            first = f", but row 1 has {lengths[0] or 'none'}" if odd else ""
            subject = f"{what}: row {odd + 1}" if shape else what
            raise InputError(
                f"{subject} has a list of {counted(lengths[odd], 'entry', 'entries')}{first}."
            )
        shape.append(lengths[0])
        check_size(sum(lengths), what)
        level = [entry for row in rows for entry in row]
    if all(type(entry) is float for entry in level):
        return as_table(np.reshape(level, shape), what)
    return np.fromiter(level, object).reshape(shape)


def loaded(value: Any, folders: Sequence[Path], what: str) -> Any:
    """A parameter's value, with its file read or its lists made an array."""
    if paths := files_of(value := structured(value, what), folders, what):
        path, *others = paths
        try:
            readings, fault = read_table(path, value.get("column"))
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
        notes = [
            f"{what}: {path}, in the model's folder, is read, and not {other.absolute()}; "
            "for that one, give its full path."
            for other in others
        ]
        return TableFile(f"{what}: {path}", path, readings, fault, readings[0], notes)
    if isinstance(value, Mapping):
        return FilledTable(what, as_list(value["shape"]), value["fill"])
    if not is_list(value) and not isinstance(value, range):
        return value
    if hasattr(value, "iloc") and value.ndim == 2 and (fault := order_fault(*value.axes)):
        raise InputError(f"{what}: {fault}.")
    value = value.toarray() if hasattr(value, "toarray") else value
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OU":
        return as_table(value, what)
    return _from_lists(as_list(value), what)


def _with_tables(keys: Mapping[str, Any], folder: Path) -> dict[Any, Any]:
    """A copy of the parameters, in which each list is an array and each mapping a record."""
    result, entries, sizes = {}, 0, read_sizes(keys.get("sizes"))
    for key, value in mapping_of(keys.get("parameters"), "parameters", "a: 0.5").items():
        what = f"parameter {read_name(key, 'parameters')!r}"
        result[key] = loaded(value, [folder], what)
        if is_list(table := entries_in(result[key], sizes)):
            if table.ndim > MAX_AXES:
                raise InputError(f"{what} has more axes than the limit of {MAX_AXES}.")
            check_size(entries := entries + table.size, f"with {what}, the model")
    return result


def entries_in(value: Any, sizes: Sizes) -> Any:
    """A table's array, with a file as it is read at present, or else the value itself."""
    if isinstance(value, FilledTable):
        return value.at_sizes(sizes)
    return value.chosen.numbers if isinstance(value, TableFile) else value


def with_fitting_files(keys: Mapping[str, Any], build: Callable[[dict[str, Any]], Sde]) -> Sde:
    """Build a model from its keys, with the reading of each file that fits it.

    Only reading the model shows what shapes it needs. So if it is refused, and what it has read so
    far suits another reading of a file, it is built again with that one.
    """
    parameters = _with_tables(keys, Path())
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


def find_entry(key: Any, given: Mapping[Any, Any], sizes: Any, what: str) -> tuple[int, Place]:
    """Which of the given parameters a key such as `a` or `m[3]` names, and which of its entries.

    A file has an entry if any of its readings has it.
    """
    names = [read_name(own, "parameters") for own in given]
    if "[" not in str(key) or str(key) in names:
        return find_name(key, names, what, "parameter"), ()
    name, parts = split_key(key, what)
    which = find_name(name, names, what, "parameter")
    value, sizes = list(given.values())[which], read_sizes(sizes)
    tables = value.readings if isinstance(value, TableFile) else [entries_in(value, sizes)]
    shape = max(map(axes_of, tables), key=lambda axes: (len(axes) == len(parts), math.prod(axes)))
    what = f"{what} {shown(str(key))}"
    if len(parts) != len(shape):
        cause = f"has {described(shape)}" if shape else "is a scalar, and takes no index"
        raise InputError(f"{what}, but {name} {cause}.")
    what, place = f"{what}, whose index", zip(parts, shape, strict=True)
    return which, tuple(read_count(i, what, sizes, 0, n - 1) for i, n in place)


def _with_entry(table: Any, place: Place, value: Any) -> Any:
    """A copy with one entry set. A file keeps the readings that have that entry."""
    if isinstance(table, TableFile):
        reach = Reach({axis: i + 1 for axis, i in enumerate(place)})
        kept = (r for r in table.readings if reach.is_within(r.shape))
        readings = [replace(r, numbers=_with_entry(r.numbers, place, value)) for r in kept]
        return replace(table, readings=readings)
    if isinstance(table, FilledTable):
        return replace(table, entries=table.entries | {place: value})
    table = table.astype(object)
    table[place] = value
    return table


def with_changes(
    keys: Mapping[str, Any], changes: Iterable[tuple[Any, Any]], folder: Path
) -> dict[str, Any]:
    """A model's keys, with some parameters, entries of tables or sizes replaced.

    A file's path is from `folder`. One that a change names may also be in the working folder.
    """
    parameters = _with_tables(keys, folder)
    sizes, changed = mapping_of(keys.get("sizes"), "sizes", "N: 64"), set()
    # An entry is set last, in the table and with the sizes that the other changes leave.
    for key, value in sorted(changes, key=lambda change: "[" in str(change[0])):
        which, place = find_entry(key, parameters | sizes, sizes, "cannot set")
        own = list(parameters | sizes)[which]
        what = f"parameter {read_name(own, 'parameters')!r}"
        if (own, place) in changed:
            raise InputError(f"{what} is set twice.")
        changed.add((own, place))
        if own in sizes:
            sizes[own] = value
        elif place:
            parameters[own] = _with_entry(parameters[own], place, value)
        else:
            parameters[own] = loaded(value, [folder, Path()], what)
    return {**keys, "parameters": parameters, "sizes": sizes}
