"""Reads the keys of a model file into its equations, and checks those."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.adjoint import TooEntangled, quadratic_mean
from linresp.expressions.algebra import TooMuchWork, checked, symbols_in
from linresp.expressions.arrays import array, like, shape_of
from linresp.expressions.differential import derivative, differential
from linresp.expressions.reader import first_held, read_entry, require_constant, size_names
from linresp.expressions.scope import MAX_WRITTEN, Scope, canonical
from linresp.inputs.text import counted, shown
from linresp.inputs.values import as_list, entries_of, is_list, mapping_of, parse_choice
from linresp.model.checks import check_periodic, check_settings, check_start
from linresp.model.forcings import Forcings, needs_entries
from linresp.model.given import with_fitting_files
from linresp.model.keyed import MAX_DIMENSION, ShapeError, find_name, keyed, read_arrays, read_sizes
from linresp.model.named_noises import Diffusion, in_arrays, in_scalars, noise_draws, require_linear
from linresp.model.observables import Observables
from linresp.model.parameters import Parameters
from linresp.model.reflecting import check_walls, wall_warnings, with_momenta
from linresp.model.sde import NO_WALLS, RULES, Rows, S, Sde, Vector, Walls, diagonal, map_values
from linresp.model.variation import kink_warnings, with_limits, with_moved_jump
from linresp.model.written import is_small, with_observables_written, written_out
from linresp.properties.smoothness import jumps

_CONVENTIONS = ("ito", "stratonovich")
_INFINITY = ("inf", ".inf", "infinity", "oo", "∞")
_MAX_CONTROLS = 100
#: Beside arrays, a sum this short is written out, as over the axes of space.
_SHORT_SUM = 4


class _Definition:
    """Names a model's variables and parameters, and then reads its other keys."""

    def __init__(self, keys: Mapping[str, Any], keeps_loops: bool, by_entry: bool) -> None:
        self._keys, self._sizes = keys, read_sizes(keys.get("sizes"))
        state = read_arrays(keys["state"], "state", "x", self._sizes)
        self._state, self._names = tuple(state), tuple(state.values())
        self._parameters = given = Parameters(keys["parameters"], self._sizes)
        noises = keys.get("noises")
        self._noises = {} if noises is None else read_arrays(noises, "noises", "noise", self._sizes)
        self._variables = state | self._noises

        names: dict[str, sp.Expr] = {}
        sizes = size_names(self._sizes)
        for symbol, name in (state | given.names | self._noises).items():
            if names.setdefault(canonical(name), symbol) != symbol or canonical(name) in sizes:
                key = "noises" if symbol in self._noises else "sizes" * (canonical(name) in sizes)
                places = f"{key} and elsewhere" if key else "state and parameters"
                raise InputError(f"{name!r} is named twice in {places}.")
        self._forcings = Forcings(keys["forcings"], given, by_entry)
        self._has_axes = any(map(shape_of, state))
        self._has_arrays = self._has_axes or keeps_loops
        short = _SHORT_SUM if self._has_arrays else MAX_WRITTEN
        scope = Scope(names | sizes, state=state, short=short)
        lets = mapping_of(keys.get("let"), "let", "V: x^2/2")
        self._scope = given.read(scope, lets, self._variables)

    def equations(self) -> Sde:
        """Read all the keys, and check the model that they make."""
        keys, given = self._keys, self._parameters
        drift = self._vector(keys["drift"], "drift", missing=None)
        noise, columns, shared = self._diffusion(keys["diffusion"])
        periods = self._periods(keys.get("periodic"))
        start, lattices = self._start(keys.get("initial"))
        word = str(keys.get("convention", "ito")).lower()
        is_ito = parse_choice(word, "convention", _CONVENTIONS) == "ito"
        reported = Observables(self._scope, self._variables, given.names, self._forcings.columns)
        observables, quantities = reported.read(keys["observables"], keys.get("derived"))
        sde = Sde(
            state=self._state,
            family_names=self._names,
            has_arrays=self._has_arrays,
            drift=drift,
            noise_rows=noise,
            noise_columns=columns,
            shared_noises=shared,
            variations={},
            tables=self._forcings.tables,
            observables=observables,
            quantities=quantities,
            walls=self._walls(keys.get("reflecting")),
            controls=self._controls(keys.get("controls")),
            period_formulas=periods,
            start_formulas=start,
            lattices=lattices,
            parameter_values=given.values | noise_draws(shared),
            parameter_names=given.names,
            meanings=given.meanings,
            sizes=self._sizes,
            keys=_copied(keys),
        )
        sde = sde if is_ito else sde.altered(drift=_ito_drift(sde))
        sde = sde.altered(variations=dict(self._forcings.variations(sde, self._vector)))
        if self._noises:
            self._require_no_noise(sde)
        warnings = list(self._forcings.index_warnings(self._scope)) if self._has_axes else []
        warnings += given.check_tables(set(self._sizes.values()).union(*sde.shapes))
        check_settings(sde)
        if not (is_ito or all(jumps(sde.domain, entry).is_no for entry in sde.noise_entries)):
            raise InputError("convention: stratonovich needs a diffusion without jumps.")
        if quantities.profiles and not sde.has_arrays:
            sde = with_observables_written(sde)
        sde = with_limits(sde, everywhere=False)
        if sde.has_arrays and is_small(sde):
            _check(sde)
            sde = written_out(sde.altered(parameter_values=given.values))
        sde = completed(sde)
        warnings += [*wall_warnings(sde), *kink_warnings(sde)]
        return sde.altered(warnings=warnings)

    def _check_length(self, length: int, what: str, *units: str) -> None:
        """Refuse a list that does not have an entry for each variable."""
        if length != len(self._state):
            raise ShapeError(
                f"{what} has {counted(length, *units)}, "
                f"but state has {counted(len(self._state), 'variable')}.",
                "forcings" if what.startswith("forcing") else what,
            )

    def _vector(self, value: Any, what: str, missing: sp.Expr | None = sp.S.Zero) -> Vector:
        """One expression for each variable or array, from a list or as `keyed` reads it."""
        if isinstance(value, Mapping):
            return keyed(self._scope, value, what, missing)
        if self._has_axes:
            raise InputError(f"{what} must have keys such as 'x[i]', since the state holds arrays.")
        self._check_length(len(entries := entries_of(value)), what, "entry", "entries")
        pairs = zip(self._names, entries, strict=True)
        return tuple(read_entry(self._scope, entry, f"{what} for {x!r}") for x, entry in pairs)

    def _constants(self, value: Any, key: str, phrase: str, missing: sp.Expr = sp.S.Zero) -> Vector:
        """A vector of constants. In a refusal, the phrase goes before a variable's name."""
        found = self._vector(value, key, missing)
        for name, expression in zip(self._names, found, strict=True):
            require_constant(expression, self._variables, f"{phrase} {name!r}")
        return found

    def _diffusion(self, value: Any) -> Diffusion:
        """Read a matrix, its diagonal, or each variable's kick in the named noises."""
        is_keyed = self._noises or self._has_axes
        if any(map(is_list, as_list(value))) and not is_keyed:
            rows, width = self._matrix([entries_of(row) for row in as_list(value)])
            if not self._has_arrays:
                return rows, width, ()
            noises = tuple(array(f"noise{k}") for k in range(width))
            kicks = (sp.Add(*(entry * noises[k] for k, entry in row.items())) for row in rows)
            return in_arrays(self._state, tuple(kicks), noises)
        if isinstance(value, Mapping) or is_list(value):
            entries = self._vector(value, "diffusion")
        elif is_keyed:
            entries = self._vector(dict.fromkeys(self._names, value), "diffusion")
        else:
            entries = (read_entry(self._scope, value, "diffusion"),) * len(self._state)
        if not self._noises:
            return diagonal(entries), len(entries), ()
        for name, kick in zip(self._names, entries, strict=True):
            require_linear(kick, self._noises, f"diffusion for {name!r}")
        if self._has_arrays:
            return in_arrays(self._state, entries, tuple(self._noises))
        return in_scalars(entries, tuple(self._noises), self._parameters.values)

    def _matrix(self, rows: list[list[Any]]) -> tuple[Rows, int]:
        self._check_length(len(rows), "diffusion", "row")
        width = len(rows[0])
        if not 1 <= width <= MAX_DIMENSION:
            raise InputError(f"diffusion must have 1 to {MAX_DIMENSION} columns, not {width}.")
        result = []
        for i, row in enumerate(rows, start=1):
            if len(row) != width:
                raise ShapeError(
                    f"diffusion row {i} has {counted(len(row), 'entry', 'entries')}, "
                    f"but row 1 has {width}.",
                    "diffusion",
                )
            entries = {
                k: read_entry(self._scope, entry, f"diffusion row {i}, column {k + 1}")
                for k, entry in enumerate(row)
                if not (type(entry) in (int, float) and entry == 0)
            }
            result.append({k: entry for k, entry in entries.items() if entry is not sp.S.Zero})
        return result, width

    def _require_no_noise(self, sde: Sde) -> None:
        """Refuse a named noise anywhere but in the diffusion."""
        fields = {k: v for k, v in sde.variations.items() if v.parameter is None}
        own = sde.altered(noise_rows=[{}] * len(self._state), variations=fields)
        for expression, what in (own.coefficients | own.named_controls).items():
            if name := first_held(expression, self._noises):
                raise InputError(f"{what} holds the noise {name!r}, which only 'diffusion' can.")

    def _periods(self, periodic: Any) -> Vector:
        """The period of each variable or array, with 0 on the real line."""
        given, phrase = mapping_of(periodic, "periodic", "x: 2*pi"), "periodic: the period of"
        found = self._constants(given, "periodic", phrase)
        for key in given:
            if "[" not in str(key) and found[i := find_name(key, self._names, "", "")] == 0:
                raise InputError(f"{phrase} {self._names[i]!r} must be positive, not 0.")
        return found

    def _start(self, initial: Any) -> tuple[Vector | None, tuple[int, ...]]:
        """The starting point, and the indices of the arrays that start on a lattice instead."""
        if initial is None:
            return None, ()
        spread = []
        if isinstance(initial, Mapping) and "lattice" not in self._scope.names:
            spread = [k for k, v in initial.items() if str(v).strip() == "lattice"]
            initial = {**initial, **dict.fromkeys(spread, 0)}
        lattices = tuple(
            find_name(k, self._names, "initial spreads", "state variable") for k in spread
        )
        return self._constants(initial, "initial", "initial for"), lattices

    def _wall(self, value: Any) -> Any:
        """The entry as it was given, or ±FAR for an infinity that is no name in the model."""
        text = str(value).strip().replace("−", "-")
        word = text.lstrip("+-").strip()
        if word.lower() not in _INFINITY or word in self._scope.names:
            return value
        return NO_WALLS[0 if text.startswith("-") else 1]

    def _walls(self, given: Any) -> dict[int, Walls]:
        """The walls by the variable's index. A key may name some entries of an array."""
        pairs, rules = {}, {}
        for key, value in mapping_of(given, "reflecting", "z: [0, inf]").items():
            entries, what = entries_of(value), f"reflecting for {shown(str(key))}"
            word = str(entries.pop()).strip() if len(entries) == 3 else ""
            if len(entries) != 2 or (word and not word.isalpha()):
                raise ShapeError(
                    f"{what} must be a lower and an upper wall, such as [0, 1], [0, inf] or "
                    f"[0, 1, bounce], not {shown(value)}.",
                    "reflecting",
                )
            pairs[key] = list(map(self._wall, entries))
            rules[key] = RULES.index(word and parse_choice(word.lower(), what, RULES[1:]))

        def side(n: int) -> Vector:
            own = {key: pair[n] for key, pair in pairs.items() if pair[n] is not NO_WALLS[n]}
            return self._constants(own, "reflecting", "reflecting: a wall of", NO_WALLS[n])

        said = self._vector(rules, "reflecting")
        found = enumerate(map(Walls, side(0), side(1), said))
        return {i: own for i, own in found if own.places != NO_WALLS}

    def _controls(self, value: Any) -> Vector:
        """The user's own functions for the control variates."""
        if value is None:
            return ()
        entries = list(value.values()) if isinstance(value, Mapping) else entries_of(value)
        if len(entries) > _MAX_CONTROLS:
            raise InputError(f"controls has more entries than the limit of {_MAX_CONTROLS}.")
        return tuple(read_entry(self._scope, e, f"control {n}") for n, e in enumerate(entries, 1))


def _ito_drift(sde: Sde) -> Vector:
    """The Itô drift b + ½ Σ σʲᵏ ∂ⱼσⁱᵏ of a Stratonovich equation whose σ has no jump."""
    kicks = [sp.Add(*row.values()) for row in sde.noise_rows]
    along_kicks = differential(dict(zip(sde.state, kicks, strict=True)))

    def corrected(x: sp.Symbol, b: sp.Expr, row: Mapping[int, sp.Expr], kick: sp.Expr) -> sp.Expr:
        if sde.shared_noises:
            units = dict.fromkeys(sde.shared_noises, sp.S.One)
            return b + quadratic_mean(along_kicks(kick), units) / 2
        if any(sde.shapes):
            own = like(x, "kick")
            slope = quadratic_mean(own * differential({x: own})(kick), {own: sp.S.One})
            return b + kick * slope / 2
        terms = (
            sde.noise_rows[sde.index[y]].get(k, 0) * derivative(e, y)
            for k, e in row.items()
            for y in symbols_in(e) & sde.index.keys()
        )
        return checked(b + sp.Add(*terms) / 2)

    try:
        return tuple(map(corrected, sde.state, sde.drift, sde.noise_rows, kicks))
    except TooEntangled:
        raise InputError(
            "convention: stratonovich cannot be converted where a noise that depends on the state "
            "is shared through a sum or through several keys; write the Itô drift yourself."
        ) from None


def _copied(value: Any) -> Any:
    """A copy of the lists and mappings, which the caller may go on to change."""
    if isinstance(value, Mapping):
        return map_values(_copied, value)
    if isinstance(value, np.ndarray | sp.MutableDenseMatrix):
        return value.copy()
    return list(map(_copied, value)) if isinstance(value, list) else value


def _check(sde: Sde) -> None:
    for check in (check_settings, check_walls, check_start, check_periodic):
        check(sde)


def completed(sde: S) -> S:
    """The model, checked at its parameters' values, with its momenta and moved jumps marked."""
    _check(sde)
    variations = {label: with_moved_jump(sde, label) for label in sde.variations}
    return sde.altered(walls=with_momenta(sde), variations=variations)


def build(keys: Mapping[str, Any], by_entry: bool) -> Sde:
    """Read the keys, which are the arguments of `Model`. One that is optional may be missing.

    `by_entry`, or where it cannot be taken whole, a varied table has a forcing for each entry.
    """

    def with_these_tables(keys: Mapping[str, Any]) -> Sde:
        try:
            return _Definition(keys, False, by_entry).equations()
        except InputError as error:
            if not isinstance(error.__context__, TooMuchWork):
                raise
        # Without arrays a sum is written out, unless that turns out to be too much work.
        return _Definition(keys, True, by_entry).equations()

    sde = with_fitting_files(keys, with_these_tables)
    return build(keys, by_entry=True) if needs_entries(sde) else sde
