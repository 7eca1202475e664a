"""The keys of a model, each read into its stored form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from linresp.errors import InputError
from linresp.expressions import algebra
from linresp.expressions.arrays import array, shape_of
from linresp.expressions.entrywise import expansion
from linresp.expressions.reader import Reader
from linresp.expressions.scope import MAX_WRITTEN, Scope, canonical
from linresp.inputs import as_list, check_keys, parse_choice
from linresp.inputs.text import counted, shown
from linresp.model.declarations import (
    MAX_DIMENSION,
    entries_of,
    find_name,
    is_list,
    labelled,
    pairs_of,
    read_shapes,
    read_sizes,
)
from linresp.model.keyed import keyed, label_indices
from linresp.model.named_noises import (
    as_columns,
    as_diagonal,
    as_kicks,
    require_linear,
    scalar_noises,
)
from linresp.model.observables import Observables
from linresp.model.parameters import Parameters
from linresp.model.quantities import Quantities
from linresp.model.sde import Sde
from linresp.model.variation import Rows, Variation, Vector

MAX_CONTROLS = 100
#: Beside arrays, a sum this short is written out, as over the axes of space.
_SHORT_SUM = 4


class ShapeError(InputError):
    """A list of the wrong length, which a decimal comma in a file may explain."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class Definition:
    """Reads the other keys, once the variables and parameters are named."""

    def __init__(self, keys: Mapping[str, Any], keeps_loops: bool = False) -> None:
        self.sizes = read_sizes(keys.get("sizes"))
        numbers = {canonical(name): sp.Integer(size) for name, size in self.sizes.items()}
        self.state_names, shapes = read_shapes(keys["state"], "state", Reader(Scope(numbers)))
        self.state = tuple(array(f"x{i}", shape) for i, shape in enumerate(shapes))
        self.given = given = Parameters(keys["parameters"], self.sizes)

        names: dict[str, sp.Expr] = {}
        every_name = (*self.state_names, *given.names)
        for name, symbol in zip(every_name, (*self.state, *given.symbols), strict=True):
            if canonical(name) in names or canonical(name) in numbers:
                places = (
                    "sizes and elsewhere" if canonical(name) in numbers else "state and parameters"
                )
                raise InputError(f"{name!r} is named twice in {places}.")
            names[canonical(name)] = symbol
        self.noises: dict[sp.Symbol, str] = {}
        if keys.get("noises") is not None:
            declared = read_shapes(keys["noises"], "noises", Reader(Scope(numbers)))
            for k, (name, shape) in enumerate(zip(*declared, strict=True)):
                if canonical(name) in names or canonical(name) in numbers:
                    raise InputError(f"{name!r} is named twice in noises and elsewhere.")
                names[canonical(name)] = symbol = array(f"noise{k}", shape)
                self.noises[symbol] = name
        # A table's entry, or a parameter that follows others, gets a symbol only if it is varied.
        for label, value in labelled(keys["forcings"], "forcings", "tilt: [1]").items():
            if isinstance(value, Mapping) and "parameter" in value:
                self._varied(value, f"forcing {label!r}")
        self._has_axes = any(shapes)
        self.has_arrays = self._has_axes or keeps_loops
        short = _SHORT_SUM if self.has_arrays else MAX_WRITTEN
        scope = Scope(names | numbers, state=self.state, short=short)
        let = pairs_of({} if keys.get("let") is None else keys["let"], "let", "V: x^2/2")
        variables = dict(zip(self.state, self.state_names, strict=True)) | self.noises
        self.reader = Reader(given.read(scope, let, variables))
        self.parameter_names = tuple(given.names)
        self.user_names = variables | dict(zip(given.symbols, given.names, strict=True))
        self.values = given.values
        #: A sentence on each entry that may not mean what its author meant.
        self.warnings: list[str] = []

    def _varied(self, forcing: Mapping[Any, Any], what: str) -> tuple[sp.Symbol, str]:
        name, *others = as_list(forcing["parameter"]) or [""]
        if others:
            raise InputError(f"{what} can vary one parameter only; add a forcing for each.")
        return self.given.varied(name, f"{what} varies")

    def check_tables(self) -> None:
        """Refuse a table of the wrong shape. All the keys must have been read."""
        lengths = {*self.sizes.values(), *(n for x in self.state for n in shape_of(x))}
        self.warnings += self.given.check_tables(lengths)

    def _per_variable(self, value: Any, what: str) -> Vector:
        if self._has_axes:
            raise InputError(f"{what} must have keys such as 'x[i]', since the state holds arrays.")
        entries = entries_of(value)
        if len(entries) != len(self.state):
            raise ShapeError(
                f"{what} has {counted(len(entries), 'entry', 'entries')}, "
                f"but state has {counted(len(self.state), 'variable')}.",
                "forcings" if what.startswith("forcing") else what,
            )
        pairs = zip(entries, self.state_names, strict=True)
        return tuple(self.reader.read(entry, f"{what} for {name!r}") for entry, name in pairs)

    def vector(self, value: Any, what: str, missing: sp.Expr | None = sp.S.Zero) -> Vector:
        """One expression for each variable or array, from a list or as `keyed` reads it."""
        if not isinstance(value, Mapping):
            return self._per_variable(value, what)
        pairs = dict(pairs_of(value, what, ""))
        return keyed(self.reader.scope, self.state_names, self.state, pairs, what, missing)

    def constants(self, value: Any, key: str, phrase: str, missing: sp.Expr = sp.S.Zero) -> Vector:
        """The same for constants. In a refusal, the phrase goes before a variable's name."""
        found = self.vector(value, key, missing)
        for name, expression in zip(self.state_names, found, strict=True):
            if held := algebra.symbols_in(expression).intersection([*self.state, *self.noises]):
                other = min(map(self.user_names.__getitem__, held))
                raise InputError(f"{phrase} {name!r} must be a constant, but depends on {other!r}.")
        return found

    def diffusion(self, value: Any) -> tuple[Rows, int, tuple[sp.Symbol, ...]]:
        """The entries of σ's rows that are not zero, its columns, and any noises that it holds."""
        is_matrix = is_list(value) and any(map(is_list, as_list(value))) and not self._has_axes
        if is_matrix and not self.noises:
            rows, width = self._matrix([entries_of(row) for row in as_list(value)])
            if not self.has_arrays:
                return rows, width, ()
            noises = tuple(array(f"noise{k}") for k in range(width))
            kicks = (sp.Add(*(entry * noises[k] for k, entry in row.items())) for row in rows)
            return self._of_kicks(tuple(kicks), noises)
        if isinstance(value, Mapping) or is_list(value):
            entries = self.vector(value, "diffusion")
        elif self.noises or self._has_axes:
            entries = self.vector(dict.fromkeys(self.state_names, value), "diffusion")
        else:
            entries = (self.reader.read(value, "diffusion"),) * len(self.state)
        if not self.noises:
            return [{i: e} if e != 0 else {} for i, e in enumerate(entries)], len(entries), ()
        for name, kick in zip(self.state_names, entries, strict=True):
            require_linear(kick, self.noises, f"diffusion for {name!r}")
        return self._of_kicks(entries, tuple(self.noises))

    def _of_kicks(self, kicks: Vector, noises: Vector) -> tuple[Rows, int, tuple[sp.Symbol, ...]]:
        if not self.has_arrays:
            own = scalar_noises(noises)
            entries, flat = expansion(own, self.values), [w for ws in own.values() for w in ws]
            return as_columns(tuple(entries(kick, ())[0] for kick in kicks), flat), len(flat), ()
        if (diagonal := as_diagonal(self.state, kicks, noises)) is not None:
            return diagonal, len(self.state), ()
        return as_kicks(kicks), 1, noises

    def require_no_noise(self, sde: Sde) -> None:
        """Refuse a named noise anywhere but in the diffusion."""
        fields = {k: v for k, v in sde.variations.items() if v.parameter is None}
        own = sde.altered(noise_rows=[{}] * len(self.state), variations=fields)
        controls = {g: f"control {n}" for n, g in enumerate(own.controls, start=1)}
        for expression, what in (own.coefficients | controls).items() if self.noises else ():
            if held := algebra.symbols_in(expression) & self.noises.keys():
                name = min(map(self.noises.__getitem__, held))
                raise InputError(f"{what} holds the noise {name!r}, which only 'diffusion' can.")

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

    def periods(self, periodic: Any) -> Vector:
        """The period of each variable or array, with 0 on the real line."""
        given = dict(pairs_of({} if periodic is None else periodic, "periodic", "x: 2*pi"))
        found = self.constants(given, "periodic", "periodic: the period of")
        named = self.vector(dict.fromkeys((k for k in given if "[" not in str(k)), 1), "periodic")
        for name, period, is_named in zip(self.state_names, found, named, strict=True):
            if is_named and period == 0:
                raise InputError(f"periodic: the period of {name!r} must be positive, not 0.")
        return found

    def start(self, initial: Any) -> tuple[Vector | None, tuple[int, ...]]:
        """The starting point, and the indices of the arrays that start on a lattice instead."""
        if initial is None:
            return None, ()
        spread = []
        if isinstance(initial, Mapping) and "lattice" not in self.reader.scope.names:
            spread = [k for k, v in initial.items() if str(v).strip() == "lattice"]
            initial = {**initial, **dict.fromkeys(spread, 0)}
        names = self.state_names
        lattices = tuple(find_name(k, names, "initial spreads", "state variable") for k in spread)
        return self.constants(initial, "initial", "initial for"), lattices

    def observables(
        self, mapping: Any, derived: Any, forcings: Any
    ) -> tuple[dict[str, sp.Expr], Quantities]:
        """The plain observables by label, and what is reported in terms of them."""
        found = Observables(self.reader.scope, (*self.state, *self.noises), self.user_names)
        for label, value in labelled(mapping, "observables", "position: x").items():
            entries = entries_of(value)
            if len(entries) != 1:
                message = f"observable {label!r} must be one expression, not {shown(value)}."
                raise ShapeError(message, "observables")
            found.declare(label, entries[0])
        if derived is not None and derived != {}:
            labels = list(labelled(forcings, "forcings", "tilt: [1]"))
            for name, value in labelled(derived, "derived", "D: kT*response(v, tilt)").items():
                found.derive(name, value, labels)
        return found.reduced()

    def controls(self, value: Any) -> Vector:
        """The user's own functions for the control variates."""
        if value is None:
            return ()
        entries = list(value.values()) if isinstance(value, Mapping) else entries_of(value)
        if len(entries) > MAX_CONTROLS:
            raise InputError(f"controls has more entries than the limit of {MAX_CONTROLS}.")
        return tuple(self.reader.read(e, f"control {n}") for n, e in enumerate(entries, start=1))

    def _is_field(self, keys: Mapping[Any, Any]) -> bool:
        """Whether a forcing's keys name variables. `parameter` keeps its meaning beside any."""
        known = set(map(canonical, self.state_names))
        names = [str(key).partition("[")[0].strip() for key in keys]
        is_indexed = any("[" in str(key) for key in keys)
        return "parameter" not in keys and (
            is_indexed or not known.isdisjoint(map(canonical, names))
        )

    def _warn_of_an_index(self, label: str, field: Any) -> None:
        """A label such as h[i] gives an observable an entry for each i, but not a forcing."""
        indices = {"i", "j"}.union(*map(label_indices, map(str, field if self._has_axes else ())))
        if self._has_axes and indices.intersection(label_indices(label)) - {
            *self.reader.scope.names
        }:
            self.warnings.append(
                f"The forcing {label!r} is one push on all of its entries at once, although its "
                "label has an index; give each entry a forcing of its own to push them one by "
                "one, or take the index out of the label."
            )

    def forcings(
        self,
        mapping: Any,
        drift: Vector,
        noise: Rows,
        observables: Mapping[str, sp.Expr],
        periods: Vector,
        elsewhere: Vector,
    ) -> dict[str, Variation]:
        """What each forcing changes, by label. The start and the walls are `elsewhere`."""
        result = {}
        for label, value in labelled(mapping, "forcings", "tilt: [1]").items():
            what = f"forcing {label!r}"
            if not isinstance(value, Mapping) or self._is_field(value):
                result[label] = Variation(self.vector(value, what), (), {}, {})
                self._warn_of_an_index(label, value)
                continue
            check_keys(value, ["parameter", "total"], what)
            if "parameter" not in value:
                raise InputError(f"{what} needs the key 'parameter'.")
            total = _truth(value["total"], f"{what}: total") if "total" in value else None
            parameter, name = self._varied(value, what)
            what = f"{what} varies {name!r}"
            if parameter in algebra.symbols_in(*periods):
                raise InputError(
                    f"{what}, which also enters a period; rescale that variable to a fixed period."
                )
            result[label] = Variation.of_parameter(
                parameter, total, drift, noise, observables, what, elsewhere
            )
        return result


def _truth(value: Any, what: str) -> bool:
    word = str(value).strip().lower()
    word = {"yes": "true", "on": "true", "no": "false", "off": "false"}.get(word, word)
    return parse_choice(word, what, ["true", "false"]) == "true"
