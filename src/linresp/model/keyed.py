"""The names and keys in a model file: labels, sizes, shapes, and keys such as `p[i, 0]`."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import choose
from linresp.expressions.arrays import Place, Shape, array, shape_of, size_of, whole
from linresp.expressions.entrywise import filled
from linresp.expressions.numeric import evaluate
from linresp.expressions.parser import parse
from linresp.expressions.reader import MAX_ENTRIES, Sizes, read_count, read_entry, refusal
from linresp.expressions.scope import NAME, Scope, canonical, is_name
from linresp.inputs.text import shown, suggestion
from linresp.inputs.values import as_list, entries_of, mapping_of

MAX_AXES = 4
MAX_DIMENSION = 2000
_MAX_NAME_LENGTH = 200

_KEY = re.compile(rf"\s*({NAME})\s*(?:\[(.*)\])?\s*", re.DOTALL)


class ShapeError(InputError):
    """A list of the wrong length, which a decimal comma in a file may explain."""

    def __init__(self, message: str, key: str) -> None:
        super().__init__(message)
        self.key = key


def read_name(value: Any, key: str) -> str:
    """The name of a variable or parameter. A SymPy symbol may be called anything."""
    if isinstance(value, sp.Symbol | sp.Indexed):
        return value.name
    if not isinstance(value, str) or not is_name(value.strip()):
        several = key == "state" and isinstance(value, str) and re.search(r"\w[, ]+\w", value)
        advice = "list several as [x, y]" if several else "use letters, digits and '_', as in x_1"
        raise InputError(f"{key}: {shown(value)} is not a name; {advice}.")
    if len(value) > _MAX_NAME_LENGTH:
        raise InputError(f"{key}: {shown(value)} is longer than {_MAX_NAME_LENGTH} characters.")
    return value.strip()


def labelled(mapping: Any, key: str, example: str) -> dict[str, Any]:
    """Forcings or observables by label. A label is any one line of text."""
    result = {}
    for name, value in mapping_of(mapping, key, example).items():
        label = str(name).strip()
        if not label or not label.isprintable() or len(label) > _MAX_NAME_LENGTH:
            raise InputError(
                f"{key}: the label {shown(name)} must be one line of 1 to {_MAX_NAME_LENGTH} "
                "printable characters."
            )
        if label in result:
            raise InputError(f"{key}: the label {shown(label)} is given twice.")
        result[label] = value
    if not result:
        raise InputError(f"{key} needs at least one entry, such as {{{example}}}.")
    return result


def find_name(name: Any, names: Sequence[str], what: str, kind: str) -> int:
    """Where `name` stands among the model's variables or parameters."""
    text = name.name if isinstance(name, sp.Symbol) else str(name).strip()
    if text in names:
        return names.index(text)
    with contextlib.suppress(ValueError):
        return list(map(canonical, names)).index(canonical(text))
    advice = suggestion(text, names, f"{kind}s")
    raise InputError(f"{what} {shown(text)}, which is not a {kind}; {advice}")


def read_sizes(sizes: Any) -> dict[str, int]:
    """The value of each name under `sizes`."""
    result: dict[str, int] = {}
    for key, value in mapping_of(sizes, "sizes", "N: 64").items():
        name = read_name(key, "sizes")
        if canonical(name) in map(canonical, result):
            raise InputError(f"{name!r} is named twice in sizes.")
        result[name] = read_count(value, f"size {name!r}", {})
    return result


def read_arrays(given: Any, key: str, stem: str, sizes: Sizes) -> dict[sp.Symbol, str]:
    """A symbol, numbered after the stem, for each name under `state` or `noises`."""
    pairs = [*given.items()] if isinstance(given, Mapping) else [(x, []) for x in entries_of(given)]
    if not 1 <= len(pairs) <= MAX_DIMENSION:
        raise InputError(f"{key} must name 1 to {MAX_DIMENSION} variables, not {len(pairs)}.")
    names = {}
    for i, (text, axes) in enumerate(pairs):
        name = read_name(text, key)
        if len(as_list(axes)) > MAX_AXES:
            raise InputError(f"{key}: {name!r} has more axes than the limit of {MAX_AXES}.")
        shape = (read_count(n, f"{key}: the size of {name!r}", sizes) for n in as_list(axes))
        names[array(f"{stem}{i}", tuple(shape))] = name
    if (count := size_of(*names)) > MAX_ENTRIES:
        raise InputError(f"{key} has {count:,} entries, over the limit of {MAX_ENTRIES:,}.")
    return names


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The name of each entry of an array, as in 'q[0, 1]'."""
    return [f"{name}{list(place)}" for place in np.ndindex(shape)] if shape else [name]


def split_key(key: Any, what: str) -> tuple[str, list[str]]:
    """A key's name, and the text of each index."""
    if isinstance(key, sp.Symbol):
        return key.name, []
    if not (match := _KEY.fullmatch(str(key))):
        raise InputError(f"{what}: the key {shown(key)} is not of the form x, x[i] or x[i, 0].")
    parts: list[str] = []
    for piece in [] if match[2] is None else match[2].split(","):
        is_open = parts and parts[-1].count("(") > parts[-1].count(")")
        parts.append(f"{parts.pop()},{piece}" if is_open else piece.strip())
    return match[1], parts


def split_label(label: str) -> tuple[str, list[str]]:
    """A label's stem, and the parts in its last square brackets, as i and 0 in h[i, 0]."""
    match = re.fullmatch(r"(.*)\[([^\[\]]*)\]", label)
    return (match[1], [part.strip() for part in match[2].split(",")]) if match else (label, [])


def label_indices(label: str) -> list[str]:
    """The names among those parts."""
    return list(map(canonical, filter(is_name, split_label(label)[1])))


def _target(scope: Scope, shape: Shape, name: str, parts: list[str]) -> tuple[Scope, Place]:
    """The loops that a key stands for, and the entry that they are at."""
    if not parts:
        for axis, size in enumerate(shape):
            scope = scope.inside(f"index {axis + 1}", 0, size)
        return replace(scope, implied=shape), whole(shape)[1]
    for part, size in zip(parts, shape, strict=False):
        if is_name(part) and canonical(part) not in scope.names:
            scope = scope.inside(canonical(part), 0, size)
    return scope, scope.entry(name, [parse(part, scope) for part in parts]).place


def keyed(scope: Scope, given: Any, what: str, missing: sp.Expr | None) -> tuple[sp.Expr, ...]:
    """One expression for each of the state's symbols. Every key of a model file is read by this.

    An entry that no key covers gets the value `missing`, or is refused if that is None.
    """
    names, shapes = list(scope.state.values()), list(map(shape_of, scope.state))
    known = set(map(canonical, names))
    values = [sp.S.Zero] * len(names)
    masks = values.copy()
    counts = [np.zeros(shape).ravel() for shape in shapes]
    for key, value in mapping_of(given, what, "").items():
        # A variable that was given as a SymPy symbol may be called anything, even x[0].
        text = str(key).strip()
        name, indices = (text, []) if canonical(text) in known else split_key(key, what)
        i = find_name(name, names, f"{what} names", "state variable")
        with refusal(None, f"{what}: the key {shown(key)}"):
            inner, place = _target(scope, shapes[i], canonical(name), indices)
        term = read_entry(inner, value, f"{what} for {text!r}")
        values[i] += filled(shapes[i], inner.loops, place, term)
        masks[i] += (mask := filled(shapes[i], inner.loops, place, sp.S.One))
        counts[i] += evaluate([mask], {})
        if counts[i].max() > 1:
            twice = entry_names(names[i], shapes[i])[counts[i].argmax()]
            raise InputError(f"{what} gives {twice} twice, the second time as {shown(key)}.")
    for name, shape, count in zip(names, shapes, counts, strict=True):
        if missing is None and not count.all():
            absent = entry_names(name, shape)[count.argmin()]
            raise InputError(f"{what} has no equation for {absent}.")
    pairs = zip(masks, values, strict=True)
    return tuple(choose(mask, value, missing) if missing else value for mask, value in pairs)
