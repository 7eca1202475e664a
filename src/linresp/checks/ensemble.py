"""The small ensembles that pilots run, and the probes that they record.

A probe reveals slow motion that an observable's own correlations hide. At high friction, for one,
the velocity forgets itself at once, yet a tenth of the mobility builds up on the slow time scale of
the position. The probes are the pieces that the model is built from.

They leave out what the response cannot see: a free shift of the whole, and which of a fluid's
particles is where.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine import Records, Runner, stream_key
from linresp.estimators.chains import highest
from linresp.estimators.costs import operations, run_seconds
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Sampler, sums_since
from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import Loops, Total, indices_in, is_table, shape_of, whole
from linresp.expressions.entrywise import entry, has_pairs, leaves, opened, reindexed
from linresp.model import Model
from linresp.model.graph import is_fluid, without_zero_terms
from linresp.transforms.shifts import free_shifts

#: Each probe is evaluated by NumPy at every record, so their number is bounded.
_MAX_PROBES = 32
#: A wave this many spacings long has fallen to that level once particles have moved about one.
_MIXING_SPACINGS, _MIXED = 4, 0.375

#: So many trajectories may stay away from home by chance.
TRAPPED_LIMIT = 2
#: The size of a pilot's ensemble, and the least to which it is thinned. Both are powers of 2.
USUAL_TRAJECTORIES, FEWEST_TRAJECTORIES = 256, 16
#: The steps of the shortest pilot: a few relaxation times, if the model has only one.
SHORTEST = 256
#: An ensemble is thinned while its run would take longer than these seconds.
_QUICK_SECONDS = 0.15
#: It keeps this many variables in all, so that of a small model, with its rare events, stays whole.
FEWEST_VARIABLES = 2048
#: The most numbers that one batch of trajectories records at a time.
_RECORDED_NUMBERS = 2**22
#: The entries of a profile whose time series are kept. A slow mode spreads over many.
_WATCHED = 9
#: The relaxation times that an exploratory trajectory must span, so that its second half shows
#: a correlation die out and stay so.
SPAN = 64


def _influences(model: Model) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The functions that bear on θ, which include θ, and the positions that a wall acts on."""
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
        loops = piece.loops
        terms = [opened(term) for _, term in piece.targets[:1]]
    is_box = all(stop.is_Integer and start.is_Integer for _, start, stop in loops)
    return loops, terms if is_box else []


def _sum(piece: sp.Expr, power: int) -> list[sp.Expr]:
    """The sum of a power of its terms, where a slow warming stands out from one entry's noise."""
    loops, terms = _terms(piece)
    return [Total((), loops, [((), term**power)]) for term in terms if loops]


def _few_entries(piece: sp.Expr) -> Iterator[sp.Expr]:
    """Yield its terms at both ends, in the middle, and a quarter of the way along."""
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


def _has_species(model: Model, functions: list[sp.Expr]) -> bool:
    """Whether a coefficient depends on an index, as a charge or a diameter does."""
    terms = (t for n in nodes(*functions) if isinstance(n, Total) for _, t in n.targets)
    fixed = itertools.filterfalse(model.depends_on_state, leaves(*functions, *terms))
    return any(indices_in(leaf) or is_table(leaf) for leaf in fixed)


class Probes:
    """A model's functions that reveal slow motion. A call evaluates them at (d, ...) states.

    Only terms that act at the parameters' present values count. A wait from the start lasts
    `until_mixed`, since unlike particles must also mix.
    """

    def __init__(self, model: Model, *, until_mixed: bool = False) -> None:
        self._model = model = without_zero_terms(model)
        self._is_fluid = is_fluid(model)
        functions, positions = _influences(model)
        self._probes, self._positions = map(self._thinned, (functions, positions))
        self._awaits_mixing = until_mixed and self._is_fluid and _has_species(model, functions)
        self.shifts = free_shifts(model)

    def _thinned(self, functions: list[sp.Expr]) -> list[sp.Expr]:
        pieces = list(dict.fromkeys(p for function in functions for p in self._pieces(function)))
        return pieces[:: len(pieces) // _MAX_PROBES + 1]

    def _pieces(self, function: sp.Expr) -> Iterator[sp.Expr]:
        """The scalars that stand for a function's terms and factors. Pairs cost too much."""
        varies = self._model.depends_on_state
        if function.is_Add or function.is_Mul or (function.is_Pow and function.exp.is_Integer):
            for argument in function.args:
                yield from self._pieces(argument)
            # In a fluid, the sum of a product with a factor such as a charge shows slow mixing.
            is_weighted = function.is_Mul and sum(map(bool, map(shape_of, function.args))) > 1
            if self._is_fluid and is_weighted and not has_pairs(function):
                yield from filter(varies, _sum(function, 1))
        elif varies(function) and not self._model.has_arrays:
            yield function
        elif varies(function) and not has_pairs(function):
            yield from (squares := _sum(function, 2))
            yield from _sum(function, 1) if self._is_fluid and squares else _few_entries(function)

    def _melting(self, states: Array) -> Iterator[Array]:
        """The share of each array of particles in a box that is still where it started."""
        model = self._model
        for rows, shape in zip(model.rows, model.shapes, strict=True) if self._is_fluid else ():
            if shape and all(periods := model.periods[rows.start : rows.stop]):
                across = round(shape[0] ** (shape[0] / len(rows)))
                moves = (states[rows].T - np.array(model.initial)[rows]) / periods
                yield np.cos(2 * np.pi * across * moves).T.mean(axis=0)[None]
                if self._awaits_mixing:
                    yield _unmixed(moves, shape[0], across)[None]

    def __call__(self, states: Array) -> Array:
        model = self._model
        relative = self.shifts.removed(states)
        # An array with walls may also have periodic axes, which the kernel seldom wraps.
        positions = model.evaluate(self._positions, (relative.T * (model.domain.periods == 0)).T)
        values = [model.evaluate(self._probes, relative), *self._melting(states), positions]
        return np.nan_to_num(np.concatenate(values), posinf=0, neginf=0)


#: The probes of a model, which several pilots and checks share.
live_probes = functools.lru_cache(maxsize=2)(Probes)


def watched_rows(model: Model) -> list[int]:
    """The plain observables, with a profile at a few even places."""
    observables = model.observable_rows.values()
    return sorted({r[round(k)] for r in observables for k in np.linspace(0, len(r) - 1, _WATCHED)})


def fewest_states(model: Model) -> int:
    """The states that are enough to be typical. One of a large model shows many arrangements."""
    return max(FEWEST_TRAJECTORIES, math.ceil(FEWEST_VARIABLES / model.dimension))


def thinned_count(sampler: Sampler, count: int, steps: int) -> int:
    """Halve a count of trajectories while they are costly and a large model has enough."""
    each = run_seconds(steps, operations(sampler))
    while count * each > _QUICK_SECONDS and count // 2 >= fewest_states(sampler.model):
        count //= 2
    return count


def exploring_seconds(sampler: Sampler, time: float, step: float) -> float:
    """The seconds that it takes just to see a relaxation that is so slow."""
    return run_seconds(USUAL_TRAJECTORIES * SPAN * time / step, operations(sampler))


@dataclass(frozen=True)
class Series:
    """What an ensemble recorded. The last two axes are the trajectory and the interval.

    Attributes:
        values: the centred average of each of the `watched_rows` over an interval, then each probe
            at its end.
        late: every row's centred average over the second half of the intervals, by trajectory.
        states: at the ends of some intervals. Like all states here, they have no free shift.
        peaks: as in a Tally.
        steepest: each trajectory's state of largest force, if the model has localised forces.
        twin: the `values` of a second chain, if the sampler has twins.
    """

    values: Array
    late: Array
    states: Array
    peaks: Array
    steepest: Array
    twin: Array | None = None

    @property
    def ends(self) -> Array:
        """The last states, as (variable, trajectory)."""
        return self.states[..., -1]


@dataclass(frozen=True)
class Basins:
    """What trajectories from far away found that those from the start had not.

    Attributes:
        trapped: how many stayed in another basin that may carry weight.
        peaks: states of large force in regions that carry weight.
        passages: the mean times to such a region and back, or infinity where they are unknown.
        strays: for each variable, whether many of them never brought it home.
        barrier: the way to the other basin, in words.
    """

    trapped: float = 0
    peaks: Array | None = None
    passages: tuple[float, float] = (0.0, 0.0)
    strays: NDArray[np.bool_] | None = None
    barrier: str = "a barrier"


@dataclass(frozen=True)
class SlowMode:
    """What a kick along the empty modes left in θ's mean, over what is allowed, and their time."""

    excess: float = 0.0
    time: float = 0.0


@dataclass(frozen=True)
class Ensemble:
    """A sampler, with the probes to read and the size of its ensembles."""

    sampler: Sampler
    probes: Probes
    trajectories: int
    has_twins: bool = False

    def thinned(self, steps: int) -> Ensemble:
        """The ensemble with fewer trajectories, if a large model makes so many steps costly."""
        return replace(self, trajectories=thinned_count(self.sampler, self.trajectories, steps))

    def series(
        self,
        runner: Runner,
        step: float,
        records: Sequence[int],
        seed: int,
        *,
        kept: Sequence[int] = (-1,),
        stream: str = "exploration",
    ) -> Series:
        """Run the ensemble, keeping the states at the `kept` records, which are in order.

        A large model takes a few records at a time, and goes on from the last on fresh noise.
        """
        sampler = self.sampler
        key = stream_key(seed, f"{stream} {step} {records[-1]}")
        d, observables = sampler.model.dimension, sampler.shape[0]
        watched = np.array(watched_rows(sampler.model))
        half, places = (len(records) - 1) // 2, np.mod(kept, len(records))
        numbers = sampler.kernel.batch * sampler.kernel.program.size
        # Twins start as one, so they cannot be resumed.
        room = len(records) if self.has_twins else max(1, _RECORDED_NUMBERS // numbers)

        def reduce(recorded: Records) -> tuple[Array, ...]:
            states = np.moveaxis(recorded.states, 0, -1)
            averages = np.moveaxis(np.diff(recorded.sums, axis=0), 0, -1) / np.diff(own)
            chains = []
            for k in range(1 + self.has_twins):
                probes = self.probes(states[k * d : (k + 1) * d, :, 1:])
                chains.append(np.concatenate([averages[k * observables + watched], probes]))
            rows = places[np.maximum(places - 1, 0) // room == first // room] - first
            late = sums_since(recorded, np.clip(half - first, 0, len(own) - 1))[:observables]
            # A view would keep all the records alive.
            last = states[:d, :, -1].copy(), sampler.peaks(recorded).copy()
            return *last, late, states[:d, :, rows], *chains

        parts, peaks = [], np.zeros((1, 1))
        late: Any = 0
        for first in range(0, len(records) - 1, room):
            own = tuple(count - records[first] for count in records[first : first + room + 1])
            ends, later, added, *part = sampler.gathered(
                runner, step, own, key, range(self.trajectories), reduce
            )
            parts.append(part)
            late += added / (records[-1] - records[half])
            peaks = np.where(peaks[:1] > later[:1], peaks, later)
            sampler, key = sampler.resumed(ends), stream_key(seed, str(key))
        states, values, *twin = (np.concatenate(a, axis=-1) for a in zip(*parts, strict=True))
        removed = self.probes.shifts.removed
        if peaks.size:
            peaks[1:] = removed(peaks[1:])
        return Series(values, late, removed(states), highest(peaks), peaks[1:], *twin)


@dataclass(frozen=True)
class Home:
    """Steady states that seem to relax in `time`, from which the searches for others set out."""

    model: Model
    sampler: Sampler
    runner: Runner
    step: float
    seed: int
    states: Array
    time: float

    def series(self, starts: Array, step: float, records: Sequence[int], count: int) -> Series:
        """Run so many from these states in turn, and keep their first and last. Any may diverge."""
        sampler = self.sampler.resumed(starts).bounded(None)
        ensemble = Ensemble(sampler, live_probes(self.model), count)
        return ensemble.series(self.runner, step, records, self.seed, kept=(0, -1))
