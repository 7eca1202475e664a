"""Equations by key, such as `p[i, 0]: ...`, and the keys of `let`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import ExpressionError, choose, tree_size
from linresp.expressions.arrays import At, shape_of, whole
from linresp.expressions.entrywise import filled
from linresp.expressions.numeric import evaluate
from linresp.expressions.parser import parse
from linresp.expressions.reader import Reader
from linresp.expressions.scope import NAME, Macro, Scope, canonical, is_name
from linresp.inputs.text import shown, suggestion

#: A `let` may use the one before it twice, so a short file could otherwise spell a huge formula.
MAX_LET_SIZE = 200_000
MAX_AXES = 4

_KEY = re.compile(rf"\s*({NAME})\s*(?:\[(.*)\])?\s*", re.DOTALL)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """'q[0, 0]', 'q[0, 1]', ..."""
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


def label_indices(label: str) -> set[str]:
    """The names in the last square brackets of a label, as i in h[i, 0]."""
    parts = label.rpartition("[")[2][:-1].split(",") if re.search(r"\[.*\]$", label) else []
    return {canonical(part.strip()) for part in parts if is_name(part.strip())}


def with_let(scope: Scope, key: Any, value: Any) -> Scope:
    """The scope with one more named expression."""
    name, indices = split_key(key, "let")
    what, name = f"let {str(key).strip()!r}", canonical(name)
    if name in scope.names or name in scope.macros:
        raise InputError(f"{what} repeats a name that the model already has.")
    if not all(map(is_name, indices)) or not len(set(indices)) == len(indices) <= MAX_AXES:
        raise InputError(
            f"{what} can take up to {MAX_AXES} different names as indices, as in r[i, j]."
        )
    labels, trial = tuple(map(canonical, indices)), scope
    try:
        for label in labels:
            trial = trial.inside(label, 0, 0)
    except ExpressionError as error:
        raise InputError(f"{what} {error}.") from None
    expression = Reader(trial).read(value, what)
    if tree_size(expression) > MAX_LET_SIZE:
        raise InputError(f"{what} has over {MAX_LET_SIZE:,} parts once its names are replaced.")
    if not labels:
        return replace(scope, names={**scope.names, name: expression})
    formula = value if isinstance(value, str | sp.Basic) else expression
    macro = Macro(labels, scope, lambda inner: Reader(inner).expression(formula))
    return replace(scope, macros={**scope.macros, name: macro})


def _target(scope: Scope, symbol: sp.Symbol, name: str, parts: list[str]) -> tuple[Scope, sp.Expr]:
    """The loops that a key stands for, and the entry that they are at."""
    shape = shape_of(symbol)
    if not parts:
        for axis, size in enumerate(shape):
            scope = scope.inside(f"index {axis + 1}", 0, size)
        return replace(scope, implied=shape), At(symbol, *whole(shape)[1])
    for part, size in zip(parts, shape, strict=False):
        if is_name(part) and canonical(part) not in scope.names:
            scope = scope.inside(canonical(part), 0, size)
    return scope, scope.entry(name, [parse(part, scope) for part in parts])


def keyed(
    scope: Scope,
    names: Sequence[str],
    state: Sequence[sp.Symbol],
    mapping: Mapping[Any, Any],
    what: str,
    missing: sp.Expr | None,
) -> tuple[sp.Expr, ...]:
    """One expression for each of the state's symbols. Every key of a model file is read by this.

    An entry that no key covers gets the value `missing`, or is refused if that is None.
    """
    known = {canonical(name): i for i, name in enumerate(names)}
    parts: list[list[sp.Expr]] = [[] for _ in state]
    masks = [sp.S.Zero for _ in state]
    counts = [np.zeros(shape_of(symbol)).ravel() for symbol in state]
    for key, value in mapping.items():
        # A variable that was given as a SymPy symbol may be called anything, even x[0].
        text = str(key).strip()
        name, indices = (text, []) if canonical(text) in known else split_key(key, what)
        if (i := known.get(canonical(name))) is None:
            advice = suggestion(name, names, "state variables")
            raise InputError(f"{what} names {shown(name)}, which is not a state variable; {advice}")
        try:
            inner, target = _target(scope, state[i], canonical(name), indices)
        except ExpressionError as error:
            raise InputError(f"{what}: the key {shown(key)} {str(error).rstrip('?')}.") from None
        term = Reader(inner).read(value, f"{what} for {text!r}")
        shape, place = shape_of(state[i]), target.args[1:]
        parts[i].append(filled(shape, inner.loops, place, term))
        masks[i] += (mask := filled(shape, inner.loops, place, sp.S.One))
        counts[i] += evaluate([mask], {})
        if counts[i].max() > 1:
            twice = entry_names(names[i], shape)[counts[i].argmax()]
            raise InputError(f"{what} gives {twice} twice, the second time as {shown(key)}.")
    for name, symbol, count in zip(names, state, counts, strict=True):
        if missing is None and not count.all():
            absent = entry_names(name, shape_of(symbol))[count.argmin()]
            raise InputError(f"{what} has no equation for {absent}.")
    pairs = zip(masks, (sp.Add(*own) for own in parts), strict=True)
    return tuple(choose(mask, value, missing) if missing else value for mask, value in pairs)
