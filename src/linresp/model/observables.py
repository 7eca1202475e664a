"""The keys `observables` and `derived`, reduced to plain observables and formulas in means."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import ExpressionError, symbols_in
from linresp.expressions.arrays import At, Total, indices_in, is_table, shape_of, size_of, whole
from linresp.expressions.averages import Averages, holds_means
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import filled
from linresp.expressions.parser import spelt_plainly
from linresp.expressions.reader import first_held, read_entry, read_expression, refusal
from linresp.expressions.scope import Names, Scope, canonical
from linresp.inputs.text import shown, suggestion
from linresp.inputs.values import entries_of
from linresp.model.keyed import ShapeError, label_indices, labelled, split_label
from linresp.model.quantities import Profile, Quantities, response_of
from linresp.model.sde import map_values

#: The most rows of plain observables and of functions of means.
MAX_ROWS = 100_000


def _position(text: str, labels: Collection[str], kind: str) -> int:
    """Find a label in `response`, whose text has been through the parser's changes of signs."""
    for tidy in (str, lambda label: canonical(spelt_plainly(label)).replace(" ", "")):
        if tidy(text) in (known := list(map(tidy, labels))):
            return known.index(tidy(text))
    advice = suggestion(text, labels, f"{kind}s").rstrip(".")
    raise ExpressionError(f"gives response {shown(text)}, which is no {kind}; {advice}")


class Observables:
    """Reads the declared observables, then the derived values, and gives what they reduce to."""

    def __init__(self, scope: Scope, state: Names, parameters: Names, columns: list[str]) -> None:
        self._state, self._parameters, self._columns = state, parameters, columns
        self._averages = Averages(state)
        self._scope = replace(scope, averages=self._averages)
        self._declared: dict[str, sp.Expr] = {}
        #: Each reported label → the declared one, and its place there.
        self._entries: dict[str, tuple[str, int]] = {}
        self._derived: dict[str, sp.Expr] = {}
        self._named: set[int] = set()
        self._profiles: dict[str, Profile] = {}

    def read(self, declared: Any, derived: Any) -> tuple[dict[str, sp.Expr], Quantities]:
        """The plain observables by label, and what follows from their means and responses."""
        for label, value in labelled(declared, "observables", "position: x").items():
            self._declare(label, value)
        if derived not in (None, {}):
            for name, value in labelled(derived, "derived", "D: kT*response(v, tilt)").items():
                self._derive(name, value)
        return self._reduced()

    def _term(self, scope: Scope, value: Any, what: str) -> sp.Expr:
        """An observable stands for its mean, so beside a mean a variable is averaged too."""
        term = read_entry(scope, value, what)
        if holds_means(term):
            with refusal(value, what):
                term = self._averages.mean(term, str(value), scope.loops, scope.guard)
            self._averages.note_divisors(term, scope.loops, what, kinks=True)
        return term

    def _profile(self, label: str, free: list[str], value: Any, what: str) -> sp.Expr:
        """The array of an observable's entries, for each value of its `free` indices."""
        stem, parts = split_label(label)
        with refusal(value, what):
            ranges = self._scope.index_ranges(free, lambda scope: read_expression(scope, value))
        scope, shape = self._scope, tuple(map(len, ranges.values()))
        if math.prod(shape) > MAX_ROWS:
            raise InputError(f"{what} has more entries than the limit of {MAX_ROWS:,}.")
        loops, place = whole(shape)
        for i, (name, own) in zip(place, ranges.items(), strict=True):
            scope = scope.inside(name, 0, len(own)).bound(name, i + own.start)
        term = self._term(scope, value, what)
        trips = (dict(zip(free, trip, strict=True)) for trip in itertools.product(*ranges.values()))
        places = (", ".join(str(trip.get(canonical(p), p)) for p in parts) for trip in trips)
        self._profiles[label] = Profile(label, ranges, tuple(f"{stem}[{p}]" for p in places))
        if not indices_in(term):
            raise InputError(f"{what}: {shown(value)} is the same for every {' and '.join(free)}.")
        values = filled(shape, loops, place, term)
        return values if shape_of(values) == shape else Total(shape, loops, [(place, term)])

    def _declare(self, label: str, value: Any) -> None:
        """Read one observable. A label such as T[i] has an index only if the value needs one."""
        what = f"observable {label!r}"
        if len(entries := entries_of(value)) != 1:
            raise ShapeError(f"{what} must be one expression, not {shown(value)}.", "observables")
        (value,) = entries
        try:
            term = self._term(self._scope, value, what)
        except InputError:
            free = [i for i in dict.fromkeys(label_indices(label)) if not self._scope.declares(i)]
            if not (free and isinstance(value, str | sp.Basic)):
                raise
            term = self._profile(label, free, value, what)
        self._declared[label] = term
        own = self._profiles[label].entries if label in self._profiles else [label]
        for place, name in enumerate(own):
            if name in self._entries:
                raise InputError(f"observables: the label {shown(name)} is given twice.")
            self._entries[name] = label, place

    def _in_means(self, label: str) -> sp.Expr:
        """The observable's value, in symbols for means and nothing else."""
        averages, term = self._averages, self._declared[label]
        if not holds_means(term):
            return averages.symbol(term, label)
        names = self._parameters
        held = sorted((p for p in symbols_in(term) & names.keys() if not is_table(p)), key=str)
        return substitution({p: averages.symbol(p, names[p]) for p in held})(term)

    def _response(self, observable: str, forcing: str) -> sp.Expr:
        """Read `response(observable, forcing)`."""
        label, n = list(self._entries.values())[_position(observable, self._entries, "observable")]
        values = self._in_means(label)
        self._named.add(column := _position(forcing, self._columns, "forcing"))
        return response_of(At(values, *np.unravel_index(n, shape_of(values))), column)

    def _derive(self, name: str, value: Any) -> None:
        """Read one entry under `derived`."""
        what = f"derived {name!r}"
        term = read_entry(replace(self._scope, response=self._response), value, what)
        if held := first_held(term, self._state):
            raise InputError(f"{what} holds the variable {held!r} outside mean(...).")
        # No derivative is taken of a derived value.
        self._averages.note_divisors(term, (), what, kinks=False)
        self._derived[name] = term

    def _reduced(self) -> tuple[dict[str, sp.Expr], Quantities]:
        """Add a plain observable for each mean that a formula holds, unless one is declared."""
        averages, taken = self._averages, {*self._entries, *self._declared}
        plain = {k: f for k, f in self._declared.items() if not holds_means(f)}
        functions = {k: self._in_means(k) for k in self._declared if k not in plain}
        formulas = [*functions.values(), *self._derived.values(), *averages.divisors]
        used = {re.split("[_⟨]", symbol.name)[0] for symbol in symbols_in(*formulas)}
        labels, means = {f: label for label, f in reversed(plain.items())}, {}
        for function, symbol in averages.symbols.items():
            if symbol.name.partition("⟨")[0] not in used:
                continue
            if function not in labels:
                text = averages.origins[symbol]
                numbered = (f"{text}, part {n}" for n in itertools.count(2))
                label = next(t for t in itertools.chain([text], numbered) if t not in taken)
                labels[function], plain[label] = label, function
                taken.add(label)
            means[symbol] = labels[function]
        if size_of(*plain.values(), *functions.values()) > MAX_ROWS:
            raise InputError(f"observables has more entries than the limit of {MAX_ROWS:,}.")
        return plain, Quantities(
            declared=tuple(self._declared),
            shapes=map_values(shape_of, plain),
            profiles=self._profiles,
            means=means,
            functions=functions,
            derived=self._derived,
            named=frozenset(self._named),
            divisors=tuple(averages.divisors.values()),
        )
