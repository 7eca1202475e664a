"""A model's equations, in internal symbols and with its parameters still symbolic."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import sympy as sp

from linresp.expressions.arrays import Shape, shape_of, size_of
from linresp.model.keyed import entry_names
from linresp.model.quantities import Quantities
from linresp.model.variation import Rows, Variation, Vector
from linresp.model.walls import Walls

#: The keys of a model that hold its coefficients.
COEFFICIENTS = ("drift", "diffusion", "forcings", "observables")


@dataclass(frozen=True, eq=False)
class Equations:
    """Everything symbolic in a model. A symbol of `state` may be an array.

    Attributes:
        names: the user's name for each symbol of the state.
        drift: b in Itô's convention, one expression for each symbol.
        noise: the entries of each row of σ that are not zero.
        columns: the number of columns of σ, with an array counted as one.
        observables: the plain ones, of which `quantities` are functions. One may be an array.
        walls: by the index of each symbol that has any.
        shared_noises: with arrays, the named noises if σ is not diagonal. Its one column then
            holds each variable's whole kick, which is linear in these symbols.
    """

    state: tuple[sp.Symbol, ...]
    names: tuple[str, ...]
    drift: Vector
    noise: Rows
    columns: int
    variations: dict[str, Variation]
    observables: dict[str, sp.Expr]
    quantities: Quantities
    controls: Vector
    walls: dict[int, Walls] = field(default_factory=dict)
    shared_noises: tuple[sp.Symbol, ...] = ()

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(map(shape_of, self.state))

    @cached_property
    def rows(self) -> tuple[range, ...]:
        """Where each symbol of the state stands in a flat array of numbers."""
        edges = list(itertools.accumulate(map(size_of, self.state), initial=0))
        return tuple(itertools.starmap(range, itertools.pairwise(edges)))

    @cached_property
    def entry_names(self) -> tuple[str, ...]:
        """The user's name for each entry of the flat state."""
        pairs = zip(self.names, self.shapes, strict=True)
        return tuple(name for pair in pairs for name in entry_names(*pair))

    @property
    def has_arrays(self) -> bool:
        return any(self.shapes)

    @property
    def dimension(self) -> int:
        return self.rows[-1].stop

    @property
    def noise_dimension(self) -> int:
        return size_of(*self.shared_noises or self.state) if self.has_arrays else self.columns

    def named_entries(self, key: str) -> Iterator[tuple[str, sp.Expr]]:
        """The entries of one of COEFFICIENTS, each with the phrase that names it in a refusal."""
        vectors = {"drift": self.drift} if key == "drift" else {}
        if key == "forcings":
            vectors = {f"forcing {label!r}": v.drift for label, v in self.variations.items()}
        for what, vector in vectors.items():
            for name, entry in zip(self.names, vector, strict=True):
                if not entry.is_Number:
                    yield f"{what} for {name!r}", entry
        if key == "diffusion":
            for name, row in zip(self.names, self.noise, strict=True):
                for k, entry in row.items():
                    column = f", column {k + 1}," if len(row) > 1 else ""
                    yield f"diffusion for {name!r}{column}", entry
        if key == "forcings":
            for label, variation in self.variations.items():
                for name, changes in zip(self.names, variation.noise, strict=False):
                    for entry in changes.values():
                        yield f"the change that forcing {label!r} makes to {name!r}'s noise", entry
        if key == "observables":
            yield from ((f"observable {label!r}", e) for label, e in self.observables.items())

    @cached_property
    def coefficients(self) -> dict[sp.Expr, str]:
        """Each distinct coefficient, with the first phrase that names it."""
        entries: dict[sp.Expr, str] = {}
        for key in COEFFICIENTS:
            for what, expression in self.named_entries(key):
                entries.setdefault(expression, what)
        return entries

    def expressions(self) -> list[sp.Expr]:
        """The entries of b, σ, the forcings and the observables, apart from plain numbers."""
        direct = (f for variation in self.variations.values() for f in variation.direct.values())
        return [*(e for e in self.coefficients if not e.is_Number), *direct]

    def rewritten(self, rule: Callable[[sp.Expr], sp.Expr]) -> Equations:
        """With the rule applied to every coefficient."""
        return replace(
            self,
            drift=tuple(map(rule, self.drift)),
            noise=[{k: rule(entry) for k, entry in row.items()} for row in self.noise],
            variations={label: v.rewritten(rule) for label, v in self.variations.items()},
            observables={label: rule(f) for label, f in self.observables.items()},
        )
