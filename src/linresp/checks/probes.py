"""Functions of the state that reveal slow motion which an observable's own correlations hide.

At high friction, for one, the velocity forgets itself at once, yet a tenth of the mobility builds
up on the slow time scale of the position. The probes are the pieces that the model is built from.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import sympy as sp

from linresp.estimators.moments import Array
from linresp.expressions.arrays import Total, shape_of, whole
from linresp.expressions.entrywise import entry, has_scalar_pairs, opened, reindexed
from linresp.model import Model
from linresp.model.graph import without_zero_terms

_MAX_PROBES = 32


def _influences(model: Model) -> list[sp.Expr]:
    """The observables, and the coefficients of every variable that can affect them."""
    index = {symbol: i for i, symbol in enumerate(model.state)}
    functions = list(model.observables.values())
    for function in functions:
        for i in sorted(index.pop(symbol) for symbol in function.free_symbols & index.keys()):
            row = (model.drift[i], *model.diffusion[i], *(f[i] for f in model.forcings.values()))
            # A wall makes the place of its variable matter, and that of a momentum's position.
            row += tuple(model.state[j] for j in model.walls if i in (j, model.bouncing.get(j)))
            functions.extend(f for f in row if model.depends_on_state(f))
    return list(dict.fromkeys(functions))


def _pieces(model: Model, function: sp.Expr) -> Iterator[sp.Expr]:
    if function.is_Add or function.is_Mul or (function.is_Pow and function.exp.is_Integer):
        for argument in function.args:
            yield from _pieces(model, argument)
    elif model.depends_on_state(function):
        yield from _few_entries(function) if model.has_arrays else [function]


def _few_entries(piece: sp.Expr) -> Iterator[sp.Expr]:
    """A loop's terms, or an array's entries, at a few places. Pairs cost too much."""
    loops, place = whole(shape_of(piece))
    terms = [entry(piece, place)]
    if isinstance(piece, Total):
        loops, terms = piece.loops, [opened(term) for _, term in piece.targets[:1]]
    if not has_scalar_pairs(piece) and all(
        stop.is_Integer and start.is_Integer for _, start, stop in loops
    ):
        # A slow warming, lost in the noise of one entry, stands out in a sum over all.
        yield from (Total((), loops, [((), term**2)]) for term in terms if loops)
        for share in (0, 0.25, 0.5, 1):
            trip = {i: start + round(share * int(stop - start - 1)) for i, start, stop in loops}
            yield from (reindexed(term, trip) for term in terms)


def _without_translations(model: Model, functions: list[sp.Expr]) -> Array:
    """A projection that removes the shifts which change no function: those never relax."""
    d, points = model.dimension, model.sample_points(8)
    nudges = 1e-5 * (points.std(axis=1) + 1e-3 * np.abs(points).mean(axis=1))
    shifts = np.diag(nudges)[:, :, None]
    above, below = (model.evaluate(functions, points[:, None] + s) for s in (shifts, -shifts))
    slopes = np.nan_to_num(above - below, posinf=0, neginf=0).swapaxes(1, 2).reshape(-1, d)
    slopes /= np.abs(slopes).max(axis=1, keepdims=True) + 1e-300
    sizes, directions = np.linalg.eigh(slopes.T @ slopes)
    free = directions[:, sizes < 1e-12 * sizes.max()]
    return np.eye(d) - nudges[:, None] * (free @ free.T) / nudges


class Probes:
    """Calling it evaluates the probes at states of shape (d, ...)."""

    def __init__(self, model: Model) -> None:
        functions = _influences(model)
        pieces = list(dict.fromkeys(p for function in functions for p in _pieces(model, function)))
        self._model, self._pieces = model, pieces[:: len(pieces) // _MAX_PROBES + 1]
        self._is_fluid = model.initial is not None and has_scalar_pairs(*model.drift)
        linear = (
            model.dimension > 1
            and not model.has_arrays
            and any(piece.is_Symbol for piece in self._pieces)
        )
        self._projection = _without_translations(model, functions) if linear else None

    def _melting(self, states: Array) -> Array:
        """For each array of particles in a box, how many are still where they started."""
        model, found = self._model, [states[:0]]
        for rows, shape in zip(model.rows, model.shapes, strict=True) if self._is_fluid else ():
            if shape and all(periods := model.periods[rows.start : rows.stop]):
                across = round(shape[0] ** (shape[0] / len(rows)))
                moves = states[rows].T - np.array(model.initial)[rows]
                found.append(np.cos(2 * np.pi * across * moves / periods).T.mean(axis=0)[None])
        return np.concatenate(found)

    def __call__(self, states: Array) -> Array:
        values = self._model.evaluate(self._pieces, states)
        for row, piece in enumerate(self._pieces):
            if piece.is_Symbol and self._projection is not None:
                weights = self._projection[self._model.state.index(piece)]
                values[row] = np.einsum("i,i...->...", weights, states)
        values = np.concatenate([values, self._melting(states)])
        return np.nan_to_num(values, posinf=0, neginf=0)


@functools.lru_cache(maxsize=4)
def live_probes(model: Model) -> Probes:
    """The probes of the terms that act with the present values of the parameters."""
    return Probes(without_zero_terms(model))
