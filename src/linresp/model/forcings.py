"""The key `forcings`: fields that are added to the drift, and parameters that are varied."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import symbols_in
from linresp.expressions.arrays import Shape, described
from linresp.expressions.scope import Scope, canonical
from linresp.inputs import as_list, check_keys, parse_choice
from linresp.inputs.text import shown
from linresp.model.keyed import entry_names, label_indices, labelled
from linresp.model.parameters import Parameters
from linresp.model.sde import Sde, Variation, Vector
from linresp.model.variation import variation_of

_VARYING = ("parameter", "total")
#: Entry by entry, the work grows as the square of their number.
_MOST_ENTRIES = 400


class Forcings:
    """Gives each varied parameter its symbol before the equations are read, and then varies them.

    The key `parameter` keeps its meaning beside a variable of that name. `by_entry`, each entry of
    a varied table is a forcing of its own.

    Attributes:
        tables, columns: as the Sde will have them.
    """

    def __init__(self, given: Any, parameters: Parameters, by_entry: bool) -> None:
        self._given, self._parameters = labelled(given, "forcings", "tilt: [1]"), parameters
        self._varied: dict[str, dict[str, sp.Symbol]] = {}
        self.tables: dict[str, Shape] = {}
        self.columns: list[str] = []
        for label, value in self._given.items():
            if isinstance(value, Mapping) and "parameter" in value:
                self._varied[label] = self._symbols(label, value["parameter"], by_entry)
            self.columns += entry_names(label, self.tables.get(label, ()))
        for column, count in Counter(self.columns).items():
            if count > 1:
                raise InputError(f"forcings: the label {shown(column)} is given twice.")

    def _symbols(self, label: str, value: Any, by_entry: bool) -> dict[str, sp.Symbol]:
        """The symbol that is varied, for each forcing that the label stands for."""
        what = f"forcing {label!r}"
        key, *others = as_list(value) or [""]
        if others:
            raise InputError(f"{what} can vary one parameter only; add a forcing for each.")
        parameter, place = self._parameters.find(key, f"{what} varies")
        places = {label: place}
        if shape := parameter.shape[len(place) :]:
            self.tables[label] = shape
            if by_entry:
                places = dict(zip(entry_names(label, shape), np.ndindex(shape), strict=True))
        if len(places) > _MOST_ENTRIES:
            raise InputError(
                f"{what} varies {described(shape)}, but this model or method must take them one "
                f"by one, which is limited to {_MOST_ENTRIES}; vary single entries, as in "
                f"'{key}{[0] * len(shape)}'."
            )
        return {name: self._parameters.varied(parameter, own) for name, own in places.items()}

    def variations(
        self, sde: Sde, read_field: Callable[[Any, str], Vector]
    ) -> Iterator[tuple[str, Variation]]:
        """Each forcing's label, and what it changes in these equations."""
        known = set(map(canonical, sde.family_names))
        for label, value in self._given.items():
            what = f"forcing {label!r}"
            if label not in self._varied and _is_field(value, known):
                yield label, Variation(read_field(value, what), (), {}, {})
                continue
            check_keys(value, _VARYING, what)
            if "parameter" not in value:
                raise InputError(f"{what} needs the key 'parameter'.")
            total = _truth(value["total"], f"{what}: total") if "total" in value else None
            for name, symbol in self._varied[label].items():
                what = f"forcing {name!r} varies {self._parameters.names[symbol]!r}"
                found = variation_of(sde, symbol, total, what, may_be_unused=name != label)
                yield name, replace(found, direction=self._parameters.directions.get(symbol))

    def index_warnings(self, scope: Scope) -> Iterator[str]:
        """A warning for each field on arrays whose label has a free index, as h[i] has."""
        for label, value in self._given.items():
            indices = {"i", "j"}.union(*map(label_indices, map(str, value))) - scope.names.keys()
            if label not in self._varied and indices.intersection(label_indices(label)):
                yield (
                    f"The forcing {label!r} is one push on all of its entries at once, although "
                    "its label has an index; give each entry a forcing of its own to push them "
                    "one by one, or take the index out of the label."
                )


def _is_field(value: Any, variables: Set[str]) -> bool:
    """Whether a forcing is a list or an expression, or has a key for some variable."""
    return not isinstance(value, Mapping) or any(
        "[" in key or canonical(key.strip()) in variables for key in map(str, value)
    )


def _truth(value: Any, what: str) -> bool:
    word = str(value).strip().lower()
    word = {"yes": "true", "on": "true", "no": "false", "off": "false"}.get(word, word)
    return parse_choice(word, what, ["true", "false"]) == "true"


def needs_entries(sde: Sde) -> bool:
    """Whether derivatives along some table's direction would not give those in its entries."""
    directions = sde.directions
    beside_means = symbols_in(*sde.quantities.functions.values())
    return len(set(directions.values())) < len(directions) or any(
        v.moved_jump or (v.total and v.direction in beside_means)
        for v in map(sde.variations.__getitem__, directions)
    )
