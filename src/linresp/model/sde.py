"""What a model holds, each thing once, and what follows from that."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn, Self, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.arrays import Shape, shape_of, size_of
from linresp.expressions.numeric import evaluate
from linresp.expressions.pickling import HoldsExpressions
from linresp.model.keyed import entry_names
from linresp.model.quantities import Quantities, consecutive
from linresp.properties.domain import Domain

Vector = tuple[sp.Expr, ...]
#: The entries of each row of σ that are not zero.
Rows = Sequence[Mapping[int, sp.Expr]]
Rule = Callable[[sp.Expr], sp.Expr]
#: An Sde or a Model, for a function that gives back the same kind.
S = TypeVar("S", bound="Sde")

#: Stands for no wall, so that the entries of an array share one formula. It fits single precision.
FAR = sp.Integer(10**37)
NO_WALLS = (-FAR, FAR)
#: What a model's file may say that a variable without noise does at a wall.
RULES = ("", "bounce", "stop")
#: A `Variation.moved_jump`: the motion changes abruptly at a wall, as it does at a jump.
MOVES_A_WALL = "moves a wall"
#: Another, since here too only a push of the parameter itself will do.
SWITCHES_ON_NOISE = "switches on a noise"
#: The keys of a model that hold its coefficients.
COEFFICIENTS = ("drift", "diffusion", "forcings", "observables")


def map_values(rule: Callable[[Any], Any], entries: Mapping[Any, Any]) -> dict[Any, Any]:
    """The mapping with the rule applied to each value."""
    return {key: rule(entry) for key, entry in entries.items()}


@dataclass(frozen=True)
class Variation:
    """What one forcing changes: the derivatives in ε of a model's parts.

    Attributes:
        drift: δb, which is F.
        noise: δσ, or nothing where σ stays as it is.
        direct: observable → ∂θ/∂parameter, whose mean `total: true` adds to the response.
        unsaid: the same where `total` was left out, so that a warning can give the total.
            It is NaN for a whole table, and where the parameter moves a jump of θ.
        parameter: the symbol that is varied, or None for a field.
        total: whether θ follows the parameter.
        moved_jump: says so, if the parameter moves a jump or may. The derivatives above then
            lack a delta function, and only a push of the parameter itself gives the response.
        is_pushed_itself: whether a finite push changes the parameter, and not b + εF. That is also
            better where it moves a continuous switch, at which F would jump.
        is_pushed_in_observables: whether θ then follows the push, which replaces `direct`.
        side: 1 or −1 if the parameter switches on a noise, and so can move only to that side.
            δσ is then infinite, and only its product with σ has a value.
        follows_start: whether the parameter's move of the start is already part of all this.
        direction: for a whole table, the array along which `parameter` moves it. The derivatives
            are linear in it, and the forcing has a response for each of its entries.
    """

    drift: Vector
    noise: Rows
    direct: Mapping[str, sp.Expr]
    unsaid: Mapping[str, sp.Expr]
    parameter: sp.Symbol | None = None
    total: bool = False
    moved_jump: str = ""
    is_pushed_itself: bool = False
    is_pushed_in_observables: bool = False
    side: int = 0
    follows_start: bool = False
    direction: sp.Symbol | None = None

    def rewritten(self, rule: Rule) -> Variation:
        """The variation with the rule applied to every expression."""
        return replace(
            self,
            drift=tuple(map(rule, self.drift)),
            noise=[map_values(rule, row) for row in self.noise],
            direct=map_values(rule, self.direct),
            unsaid=map_values(rule, self.unsaid),
        )


@dataclass(frozen=True)
class Walls:
    """The walls of one symbol of the state, in terms of the parameters.

    Attributes:
        rule: what the file says of each entry, as an index into RULES.
        stops: 1 for the entries that stay at a wall, and 0 for those that are mirrored.
        bounces: 1 for the entries whose momentum changes sign too, and 0 for the others.
        momentum: the index of the symbol that holds those momenta.
    """

    lower: sp.Expr
    upper: sp.Expr
    rule: sp.Expr = sp.S.Zero
    stops: sp.Expr = sp.S.Zero
    bounces: sp.Expr = sp.S.Zero
    momentum: int | None = None

    @property
    def places(self) -> tuple[sp.Expr, sp.Expr]:
        """The lower wall and the upper one."""
        return self.lower, self.upper

    def rewritten(self, change: Rule) -> Walls:
        """The walls with the change made to both places."""
        return replace(self, lower=change(self.lower), upper=change(self.upper))


def places(walls: Mapping[int, Walls]) -> tuple[sp.Expr, ...]:
    """The expressions for all the walls."""
    return tuple(place for own in walls.values() for place in own.places)


def lattice(count: int = 1, dimension: int = 1) -> NDArray[np.float64]:
    """Places in the unit box, as (particle, axis), on the cubic lattice that keeps them widest."""
    corners = np.array(list(itertools.product((0, 0.5), repeat=dimension)))
    # A cell's sites and their distance: simple, face-centred and body-centred.
    cells = [
        (corners[:1], 1.0),
        (corners[corners.sum(axis=1) % 1 == 0], math.sqrt(0.5)),
        (corners[[0, -1]], math.sqrt(dimension) / 2),
    ]

    def across(sites: NDArray[np.float64]) -> int:
        return next(n for n in itertools.count(1) if n**dimension * len(sites) >= count)

    sites, _ = max(cells, key=lambda cell: cell[1] / across(cell[0]))
    origins = np.indices((across(sites),) * dimension).reshape(dimension, -1).T
    places = (origins[:, None] + sites + 0.25).reshape(-1, dimension) / across(sites)
    return places[np.arange(count) * len(places) // count]


class _ReadOnly(dict[Any, Any]):
    """A dict that cannot be changed. Unlike a MappingProxyType, it can be pickled."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("A model cannot be changed; build another, or use with_parameters.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def _frozen(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_frozen, value))
    return _ReadOnly(value) if isinstance(value, dict) else value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sde(HoldsExpressions):
    """The equations of a model, in internal symbols and with the parameters still symbolic.

    A symbol of `state` may be an array. A Vector has one expression for each symbol, while numbers
    (`periods`, `initial`, `limits`, points) and `state_names` go entry by entry.

    Attributes:
        family_names: the user's name for each symbol of the state.
        has_arrays: whether it keeps its loops. A state of scalars does if a sum is very long.
        drift: b in Itô's convention.
        noise_rows: the entries of each row of σ that are not zero.
        noise_columns: the number of columns of σ, with an array counted as one.
        shared_noises: with arrays, the named noises if σ is not diagonal. Its one column then
            holds each variable's whole kick, which is linear in these symbols.
        tables: the shape of each forcing that varies a whole table, by label. It has one
            variation with a direction, or else one for each entry.
        observables: the plain ones, of which `quantities` are functions. One may be an array.
        walls: by the index of each symbol that has any.
        period_formulas: the periods in terms of the parameters, with 0 on the real line.
        start_formulas: the start in terms of the parameters, if there is one.
        lattices: the symbols that start spread through their periodic box instead.
        parameter_values: a number or an array for each symbol.
        parameter_names: the user's name for each of those that is not the library's own.
        meanings: what each declared parameter stands for: its symbol, or a formula in others.
        keys: the keys as they were given, which `with_parameters` reads again.
        warnings: a sentence on each part of the keys that may not mean what its author meant.
        path: the file that the model was read from, which later refusals name.
        regroups: whether its kernels may round differently from a release's, as a Program says.
    """

    state: tuple[sp.Symbol, ...]
    family_names: tuple[str, ...]
    has_arrays: bool
    drift: Vector
    noise_rows: Rows
    noise_columns: int
    shared_noises: tuple[sp.Symbol, ...]
    variations: dict[str, Variation]
    tables: dict[str, Shape]
    observables: dict[str, sp.Expr]
    quantities: Quantities
    controls: Vector
    walls: dict[int, Walls]
    period_formulas: Vector
    start_formulas: Vector | None
    lattices: tuple[int, ...]
    parameter_values: dict[sp.Symbol, Any]
    parameter_names: dict[sp.Symbol, str]
    meanings: dict[sp.Symbol, sp.Expr]
    sizes: dict[str, int]
    keys: dict[str, Any]
    warnings: tuple[str, ...] = ()
    name: str = "model"
    path: Path | None = None
    regroups: bool = False

    def __post_init__(self) -> None:
        vars(self).update(map_values(_frozen, vars(self)))

    def altered(self, constants: Mapping[sp.Symbol, float] | None = None, **changes: Any) -> Self:
        """Another model, with these attributes changed and these further symbols as constants.

        Nothing that was derived is copied, so nothing can be left over from this one.
        """
        given = {field.name: getattr(self, field.name) for field in fields(self)} | changes
        given["parameter_values"] = {**given["parameter_values"], **(constants or {})}
        other = object.__new__(type(self))
        Sde.__init__(other, **given)
        return other

    def rewritten(self, rule: Rule) -> Self:
        """Another model, with the rule applied to b, σ, the forcings, θ and the controls."""
        return self.altered(
            drift=tuple(map(rule, self.drift)),
            noise_rows=[map_values(rule, row) for row in self.noise_rows],
            variations={label: v.rewritten(rule) for label, v in self.variations.items()},
            observables=map_values(rule, self.observables),
            controls=tuple(map(rule, self.controls)),
        )

    @cached_property
    def index(self) -> dict[sp.Symbol, int]:
        """Where each symbol stands in `state`."""
        return {symbol: i for i, symbol in enumerate(self.state)}

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        """The shape of each symbol of the state."""
        return tuple(map(shape_of, self.state))

    @cached_property
    def rows(self) -> tuple[range, ...]:
        """Where each symbol of the state stands in a flat array of numbers."""
        return tuple(consecutive(map(size_of, self.state)))

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """The user's name for each entry of the flat state."""
        return tuple(itertools.chain(*map(entry_names, self.family_names, self.shapes)))

    @property
    def dimension(self) -> int:
        """The number of variables, d."""
        return self.rows[-1].stop

    @property
    def noise_dimension(self) -> int:
        """The number of Brownian motions, m."""
        return size_of(*self.shared_noises or self.state) if self.has_arrays else self.noise_columns

    @cached_property
    def diffusion(self) -> tuple[Vector, ...]:
        """The noise matrix σ in full, with its zeros."""
        return tuple(dense(row, self.noise_columns) for row in self.noise_rows)

    @property
    def noise_entries(self) -> list[sp.Expr]:
        """The entries of σ that are not zero."""
        return [entry for row in self.noise_rows for entry in row.values()]

    @cached_property
    def forcings(self) -> dict[str, Vector]:
        """Each forcing's change F of the drift, by label."""
        return _ReadOnly({label: variation.drift for label, variation in self.variations.items()})

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The label of each response of one observable. A whole table has one for each entry."""
        shapes = (shape_of(variation.direction) for variation in self.variations.values())
        return tuple(itertools.chain(*map(entry_names, self.variations, shapes)))

    @cached_property
    def forcing_columns(self) -> dict[str, range]:
        """Where each forcing's responses stand among the `columns`."""
        sizes = (size_of(variation.direction) for variation in self.variations.values())
        return dict(zip(self.variations, consecutive(sizes), strict=True))

    @property
    def directions(self) -> dict[str, sp.Symbol]:
        """The direction of each forcing that has one."""
        return {k: v.direction for k, v in self.variations.items() if v.direction is not None}

    def along_directions(self, rows: NDArray[np.float64], power: int = 1) -> NDArray[np.float64]:
        """Combine each forcing's columns into one, as Σ entryᵖ·directionᵖ."""
        values = [self.parameter_values.get(v.direction, 1.0) for v in self.variations.values()]
        terms = (rows * np.concatenate(values, axis=None)) ** power
        return np.add.reduceat(terms, [own.start for own in self.forcing_columns.values()], axis=1)

    def widened(self, errors: float) -> float:
        """The standard errors that chance passes as rarely in any response as these in one."""
        entries = max(map(math.prod, self.tables.values()), default=1)
        return math.sqrt(self.quantities.widened(errors) ** 2 + 2 * math.log(entries))

    @cached_property
    def observable_rows(self) -> dict[str, range]:
        """Where each plain observable stands in an array of numbers."""
        rows = consecutive(map(size_of, self.observables.values()))
        return dict(zip(self.observables, rows, strict=True))

    @property
    def observable_names(self) -> tuple[str, ...]:
        """The name of each of those rows."""
        return self.quantities.plain_names

    @cached_property
    def bouncing(self) -> dict[int, int]:
        """The index of each position that bounces off its walls → that of its momentum."""
        return {i: own.momentum for i, own in self.walls.items() if own.momentum is not None}

    @property
    def reflected(self) -> set[int]:
        """The indices of the symbols that a wall can change."""
        return {*self.walls, *self.bouncing.values()}

    def spread(self, field: Sequence[sp.Expr], values: NDArray[Any]) -> NDArray[Any]:
        """A field's values, with a scalar's repeated for each entry that it stands for."""
        pairs = zip(map(size_of, field), self.rows, strict=True)
        repeats = [len(rows) // size for size, rows in pairs for _ in range(size)]
        return np.repeat(values, repeats, axis=0)

    def numbers(self, field: Sequence[sp.Expr]) -> NDArray[np.float64]:
        """A number for each entry of the state, from a constant for each of its symbols."""
        return self.spread(field, evaluate(field, self.parameter_values))

    @cached_property
    def periods(self) -> tuple[float | None, ...]:
        """Each entry's period, or None on the real line."""
        return tuple(period or None for period in self.numbers(self.period_formulas).tolist())

    def is_periodic(self, i: int) -> bool:
        """Whether the symbol of the state with that index has a period in some entry."""
        return bool(self.period_formulas[i] != 0)

    @cached_property
    def initial(self) -> tuple[float, ...] | None:
        """The starting point, if there is one."""
        if self.start_formulas is None:
            return None
        point, periods = self.numbers(self.start_formulas), self.numbers(self.period_formulas)
        for i in self.lattices:
            point[self.rows[i]] = lattice(*self.shapes[i]).ravel() * periods[self.rows[i]]
        return tuple(point.tolist())

    @cached_property
    def limits(self) -> NDArray[np.float64]:
        """The lower and the upper wall of each entry, as (2, d). A missing one is infinite."""
        walls = [self.walls.get(i, Walls(*NO_WALLS)).places for i in self.index.values()]
        found = np.array(list(map(self.numbers, zip(*walls, strict=True))))
        return np.where(np.abs(found) >= float(FAR), np.copysign(np.inf, found), found)

    def named_entries(self, key: str) -> Iterator[tuple[str, sp.Expr]]:
        """The entries of one of COEFFICIENTS, each with the phrase that names it in a refusal."""

        def of_field(what: str, field: Vector) -> Iterator[tuple[str, sp.Expr]]:
            pairs = zip(self.family_names, field, strict=True)
            return ((f"{what} for {name!r}", entry) for name, entry in pairs if not entry.is_Number)

        if key == "drift":
            yield from of_field("drift", self.drift)
        elif key == "diffusion":
            for name, row in zip(self.family_names, self.noise_rows, strict=True):
                for k, entry in row.items():
                    column = f", column {k + 1}," if len(row) > 1 else ""
                    yield f"diffusion for {name!r}{column}", entry
        elif key == "forcings":
            for label, variation in self.variations.items():
                yield from of_field(f"forcing {label!r}", variation.drift)
                finite = () if variation.side else variation.noise
                for name, changes in zip(self.family_names, finite, strict=False):
                    for entry in changes.values():
                        yield f"the change that forcing {label!r} makes to {name!r}'s noise", entry
        else:
            yield from ((f"observable {label!r}", e) for label, e in self.observables.items())

    @cached_property
    def coefficients(self) -> dict[sp.Expr, str]:
        """Each distinct coefficient, with the first phrase that names it."""
        entries: dict[sp.Expr, str] = {}
        for key in COEFFICIENTS:
            for what, expression in self.named_entries(key):
                entries.setdefault(expression, what)
        return entries

    @property
    def named_controls(self) -> dict[sp.Expr, str]:
        """Each of the user's controls, with the phrase that names it."""
        return {g: f"control {n}" for n, g in enumerate(self.controls, start=1)}

    def expressions(self) -> list[sp.Expr]:
        """The entries of b, σ, the forcings and the observables, apart from plain numbers."""
        direct = (f for variation in self.variations.values() for f in variation.direct.values())
        return [*(e for e in self.coefficients if not e.is_Number), *direct]

    @cached_property
    def domain(self) -> Domain:
        """The states on which the equations are defined, for the questions in `properties`."""
        numbers = (self.parameter_values, self.periods, self.initial)
        return Domain(self.state, *numbers, list(self.coefficients), self.limits, self.has_arrays)


def diagonal(entries: Vector) -> Rows:
    """The sparse rows of a diagonal matrix."""
    return [{i: entry} if entry != 0 else {} for i, entry in enumerate(entries)]


def dense(row: Mapping[int, sp.Expr], width: int) -> Vector:
    """A sparse row, with its zeros."""
    return tuple(row.get(k, sp.S.Zero) for k in range(width))
