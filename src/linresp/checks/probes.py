"""Functions of the state that reveal slow motion which an observable's own correlations hide.

At high friction, for one, the velocity forgets itself at once, yet a tenth of the mobility builds
up on the slow time scale of the position. The probes are the pieces that the model is built from.

They leave out what the response cannot see: a free shift of the whole, and which of a fluid's
particles is where.
"""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterator

import numpy as np
import sympy as sp

from linresp.estimators.moments import Array
from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import Loops, Total, indices_in, is_table, shape_of, whole
from linresp.expressions.entrywise import (
    entry,
    has_pairs,
    leaves,
    opened,
    reindexed,
)
from linresp.model import Model
from linresp.model.graph import is_fluid, without_zero_terms
from linresp.transforms.shifts import free_shifts

_MAX_PROBES = 32
#: A wave this many spacings long has fallen to that level once particles have moved about one.
_MIXING_SPACINGS, _MIXED = 4, 0.375


def _influences(model: Model) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """θ and the coefficients of all that can affect it, and the positions that a wall acts on."""
    index, positions = dict(model.index), []
    functions = list(model.observables.values())
    for function in (reached := list(functions)):
        for i in sorted(index.pop(symbol) for symbol in function.free_symbols & index.keys()):
            row = (model.drift[i], *model.diffusion[i], *(f[i] for f in model.forcings.values()))
            walled = [model.state[j] for j in model.walls if i in (j, model.bouncing.get(j))]
            functions += filter(model.depends_on_state, row)
            positions += walled
            reached += [*row, *walled]
    return list(dict.fromkeys(functions)), positions


def _terms(piece: sp.Expr) -> tuple[Loops, list[sp.Expr]]:
    """A loop's first term, or an array's entry. There is none unless the loops are a box."""
    loops, place = whole(shape_of(piece))
    terms = [entry(piece, place)]
    if isinstance(piece, Total):
        loops, terms = piece.loops, [opened(term) for _, term in piece.targets[:1]]
    is_box = all(stop.is_Integer and start.is_Integer for _, start, stop in loops)
    return loops, terms if is_box else []


def _sums(piece: sp.Expr, *powers: int) -> Iterator[sp.Expr]:
    """Of powers of all its terms. A slow warming, lost in one entry's noise, stands out there."""
    loops, terms = _terms(piece)
    for term, power in itertools.product(terms if loops else (), powers):
        yield Total((), loops, [((), term**power)])


def _few_entries(piece: sp.Expr) -> Iterator[sp.Expr]:
    """Its terms at a few places."""
    loops, terms = _terms(piece)
    for term, share in itertools.product(terms, (0, 0.25, 0.5, 1)):
        trip = {i: start + round(share * int(stop - start - 1)) for i, start, stop in loops}
        yield reindexed(term, trip)


def _unmixed(moves: Array, count: int, across: int) -> Array:
    """What is left of a long wave, after moves of (..., entry) boxes. A common drift leaves it all.

    Only the wait matters, so it ends at a level above its noise.
    """
    turns = max(1, round(across / _MIXING_SPACINGS)) * moves.reshape(*moves.shape[:-1], count, -1)
    parts = (f(2 * np.pi * turns, dtype=np.float32).mean(axis=-2) for f in (np.cos, np.sin))
    return np.maximum(np.hypot(*parts).mean(axis=-1).T, _MIXED)


class Probes:
    """Calling it evaluates the probes at states of shape (d, ...)."""

    def __init__(self, model: Model) -> None:
        self._model, self._awaits_mixing = model, False
        functions, positions = _influences(model)
        self._probes, self._positions = self._thinned(functions), self._thinned(positions)
        self.shifts = free_shifts(model)

    def _thinned(self, functions: list[sp.Expr]) -> list[sp.Expr]:
        pieces = list(dict.fromkeys(p for function in functions for p in self._pieces(function)))
        return pieces[:: len(pieces) // _MAX_PROBES + 1]

    @functools.cached_property
    def _is_fluid(self) -> bool:
        return is_fluid(self._model)

    def until_mixed(self) -> Probes:
        """For a wait from the start, whose pattern of unlike particles outlasts its lattice."""
        other = copy.copy(self)
        other._awaits_mixing = self._is_fluid and self._has_species()
        return other

    def _has_species(self) -> bool:
        """Whether a coefficient depends on an index, as a charge or a diameter does."""
        functions, _ = _influences(self._model)
        terms = (t for n in nodes(*functions) if isinstance(n, Total) for _, t in n.targets)
        fixed = (n for n in leaves(*functions, *terms) if not self._model.depends_on_state(n))
        return any(indices_in(leaf) or is_table(leaf) for leaf in fixed)

    def _pieces(self, function: sp.Expr) -> Iterator[sp.Expr]:
        if function.is_Add or function.is_Mul or (function.is_Pow and function.exp.is_Integer):
            for argument in function.args:
                yield from self._pieces(argument)
            yield from self._of_product(function)
        elif self._model.depends_on_state(function):
            yield from self._of_piece(function) if self._model.has_arrays else [function]

    def _of_piece(self, piece: sp.Expr) -> Iterator[sp.Expr]:
        """The scalars that stand for a piece of a model with arrays. Pairs cost too much."""
        if has_pairs(piece):
            return
        is_collective = self._is_fluid and bool(_terms(piece)[0])
        yield from _sums(piece, 2)
        yield from _sums(piece, 1) if is_collective else _few_entries(piece)

    def _of_product(self, function: sp.Expr) -> Iterator[sp.Expr]:
        """In a fluid's sums a factor such as a charge matters, since species mix slowly."""
        is_weighted = function.is_Mul and sum(map(bool, map(shape_of, function.args))) > 1
        if self._is_fluid and is_weighted and not has_pairs(function):
            yield from filter(self._model.depends_on_state, _sums(function, 1))

    def _melting(self, states: Array) -> Array:
        """For each array of particles in a box, how many are still where they started."""
        model, found = self._model, [states[:0]]
        for rows, shape in zip(model.rows, model.shapes, strict=True) if self._is_fluid else ():
            if shape and all(periods := model.periods[rows.start : rows.stop]):
                across = round(shape[0] ** (shape[0] / len(rows)))
                moves = states[rows].T - np.array(model.initial)[rows]
                found.append(np.cos(2 * np.pi * across * moves / periods).T.mean(axis=0)[None])
                if self._awaits_mixing:
                    found.append(_unmixed(moves / periods, shape[0], across)[None])
        return np.concatenate(found)

    def __call__(self, states: Array) -> Array:
        model, relative = self._model, self.shifts.removed(states)
        values = [model.evaluate(self._probes, relative), self._melting(states)]
        if self._positions:
            # An array with walls may also have periodic axes, which the kernel seldom wraps.
            is_line = np.logical_not(model.periods)
            values.append(model.evaluate(self._positions, (relative.T * is_line).T))
        return np.nan_to_num(np.concatenate(values), posinf=0, neginf=0)


@functools.lru_cache(maxsize=4)
def live_probes(model: Model) -> Probes:
    """The probes of the terms that act with the present values of the parameters."""
    return Probes(without_zero_terms(model))
