"""Looking for basins that no trajectory from the start has found.

Inside an anharmonic chain a hot spot, or breather, can keep its energy for ever so long. It is no
basin: under forces that have a potential, friction leaves no attractor but the potential's minima.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.checks.barriers import barrier_between, crossings
from linresp.checks.ensemble import (
    FEWEST_TRAJECTORIES,
    SPAN,
    TRAPPED_LIMIT,
    USUAL_TRAJECTORIES,
    Basins,
    Home,
    Series,
    exploring_seconds,
    live_probes,
    watched_rows,
)
from linresp.checks.evidence import Evidence
from linresp.checks.principles import GROWTH, NEGLIGIBLE, ROUNDING, VISIBLE, times_to_forget
from linresp.checks.resolution import RATE_LIMIT
from linresp.engine import OutOfTime
from linresp.errors import InputError
from linresp.estimators.costs import in_words
from linresp.estimators.moments import Array, fixed_random, or_infinite
from linresp.estimators.sampler import DIVERGED
from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import like
from linresp.expressions.differential import substitution
from linresp.expressions.numeric import Wrap
from linresp.methods.baoab import langevin_forces
from linresp.methods.calculus import degree
from linresp.methods.rates import Slopes, rates_at
from linresp.model import Model
from linresp.model.graph import is_fluid
from linresp.model.sde import dense
from linresp.result import Check
from linresp.transforms.floors import Edge

#: Trajectories start within these many standard deviations, in turn.
_RADII = (6, 12, 30)
#: They get the time to forget that, and are then read this often during as long again.
_READINGS = 16
#: A trajectory stays out if this share of its readings do, and its distance keeps this share.
_MOSTLY, _NO_NEARER = 0.75, 0.9
#: Home is where all but this share of the states lie, and a peak that holds as many is part of it.
_OUTSIDE = 0.005
#: A basin that would add less than this share of the variance does not count.
_LEAST_WEIGHT = 2e-4
#: Where the step times the drift's rate is beyond this, the scheme says nothing about the SDE.
_UNSTABLE = 1.5
#: Each round of a quench takes out about half of the excess energy. Their lengths in steps vary,
#: so that both fast and slow modes are caught in motion.
_ROUNDS = (16, 64, 256) * 8


def _conservative_momenta(model: Model, states: Array) -> list[int]:
    """The rows of the momenta, if the forces have a potential at these states; else none."""
    try:
        positions, momenta, forces = zip(*langevin_forces(model), strict=True)
    except InputError:
        return []
    # Round a circle a force can do work for ever, although it is a gradient everywhere.
    turns = (n for n in nodes(*forces) if isinstance(n, sp.sin | sp.cos | sp.tan | sp.Mod | Wrap))
    if any(map(model.depends_on_state, turns)) or any(map(model.is_periodic, positions)):
        return []
    # A gradient has a symmetric Jacobian J, so u·Jv = v·Ju for any two moves.
    slopes = Slopes(model, dense(dict(zip(positions, forces, strict=True)), len(model.state)))
    moves = fixed_random().normal(size=(model.dimension, 2))
    terms = (
        model.spread(slopes.formulas, slopes.at(_some(states), moves, {})) * moves[:, None, ::-1]
    )
    gaps, scales = np.ptp(terms.sum(axis=0), axis=1), np.abs(terms).sum(axis=(0, 2))
    return model.entries_of(momenta) if np.all(gaps <= ROUNDING**0.5 * scales) else []


def _quenched(home: Home, step: float, states: Array, momenta: list[int]) -> Array:
    """The states after rounds that each begin with momenta from home."""
    random, states, count = fixed_random(), states.copy(), states.shape[1]
    for steps in _ROUNDS:
        states[momenta] = random.choice(home.states[momenta], count, axis=1)
        states = home.series(states, step, (0, steps), count).ends
    return states


def may_trap(model: Model) -> bool:
    """Whether other basins may exist: not if the start covers each circle and b is linear."""
    if model.initial is not None and any(model.periods):
        # Particles that start apart cannot be thrown together at random.
        return not is_fluid(model)
    if any(map(model.depends_on_state, model.drift)) and model.walls:
        return True  # Even a linear drift can hold trajectories against a wall.
    angles = {x: like(x, f"angle{i}") for x, i in model.index.items() if model.is_periodic(i)}
    at_fixed_angles = substitution(angles)
    return any(degree(model, at_fixed_angles(drift)) > 1 for drift in model.drift)


def _is_beyond_a_pole(model: Model, home: Array, states: Array) -> NDArray[np.bool_]:
    """Whether, at each state, a divisor in b has another sign than at home. Scalars have edges."""
    found, states = np.zeros(states.shape[1], dtype=bool), np.hstack([home[:, :1], states])
    powers = (n for n in nodes(*model.drift) if n.is_Pow and n.exp.is_negative)
    for pole in filter(model.depends_on_state, powers) if model.has_arrays else ():
        # A root has no value where the divisor is negative, which marks the entries that it enters.
        marked = substitution({pole: sp.Pow(pole.base, sp.S.Half, evaluate=False)})
        signs = np.isnan(model.evaluate_field(list(map(marked, model.drift)), states))
        found |= np.any(signs[:, 1:] != signs[:, :1], axis=0)
    return found


def _wide_start(model: Model, home: Array, edges: Sequence[Edge]) -> Array:
    """States far out along the axes of home's, which keep what the model conserves."""
    random, periods = fixed_random(), model.domain.periods[:, None]
    middle = home.mean(axis=1, keepdims=True)
    spreads = np.where(periods, 0, home.std(axis=1, keepdims=True))
    axes, sizes, _ = np.linalg.svd((home - middle) / or_infinite(spreads), full_matrices=False)
    sizes /= math.sqrt(home.shape[1])
    frame = spreads * axes * np.where(sizes**2 > ROUNDING, sizes, 0)
    draws = random.uniform(-1, 1, (len(sizes), USUAL_TRAJECTORIES))
    offsets = frame @ (draws * np.resize(_RADII, USUAL_TRAJECTORIES))
    offsets = np.clip(offsets, *(model.limits[..., None] - middle))
    if edges:
        # No path crosses a pole, so no start lies beyond one.
        # Each ray is tried at 256 points, in parts that keep a large model's arrays small.
        parts = np.array_split(np.linspace(0, 1, 257)[1:], min(256, math.ceil(len(home) / 64)))
        rays = (middle[..., None] + offsets[..., None] * shares for shares in parts)
        clear = [edge.clear for edge in edges]
        is_clear = np.hstack([np.all(model.evaluate(clear, ray) > 0, axis=0) for ray in rays])
        offsets *= np.logical_and.accumulate(is_clear, axis=1).mean(axis=1)
    # So many halvings bring the widest start within one standard deviation.
    for _ in range(max(_RADII).bit_length()):
        if not (is_beyond := _is_beyond_a_pole(model, home, middle + offsets)).any():
            break
        offsets /= 1 + is_beyond
    return middle + offsets + periods * random.uniform(-0.5, 0.5, offsets.shape)


def _is_outside(states: Array, others: Array) -> NDArray[np.bool_]:
    """Whether each state lies outside the box that holds the others."""
    return np.any(np.clip(states.T, others.min(axis=1), others.max(axis=1)) != states.T, axis=1)


def _blew_up(model: Model, series: Series, step: float) -> NDArray[np.bool_]:
    """Whether each trajectory overflowed, or an unstable step threw it beyond all starts.

    Thrown by a steep repulsion, it stays finite, and may take any time to come back.
    """
    starts, steepest = series.states[..., 0], series.steepest
    blew_up = ~np.all(np.abs(series.ends) < DIVERGED, axis=0)
    if steepest.size and (is_beyond := _is_outside(series.ends, starts)).any():
        blew_up |= is_beyond & (step * rates_at(model, model.drift, steepest, starts) > _UNSTABLE)
    return blew_up


def _watch(
    home: Home, edges: Sequence[Edge], count: int, starts: Array, step: float
) -> tuple[Series, NDArray[np.bool_], NDArray[np.bool_]]:
    """Run trajectories from these states, and say which did not blow up and which stayed out.

    One stays out if it has a probe that keeps outside home's range, and comes no nearer.
    """
    model = home.model
    stride = math.ceil(times_to_forget(NEGLIGIBLE) * max(1, home.time / step / _READINGS))
    records = (0, *range(_READINGS * stride, 2 * _READINGS * stride + 1, stride))
    series = home.series(starts, step, records, count)
    # Where the scheme blows up or leans on a floor, it says nothing about the SDE.
    is_stable, stayed = ~_blew_up(model, series, step), np.zeros(count, dtype=bool)
    is_clear = np.all(model.evaluate([edge.clear for edge in edges], series.ends) > 0, axis=0)
    is_sound = is_stable & is_clear & ~_is_beyond_a_pole(model, home.states, series.ends)
    readings = series.values[len(watched_rows(model)) :, :, 1:]
    for probe, at_home in zip(readings, live_probes(model)(home.states), strict=True):
        low, middle, high = np.quantile(at_home, [_OUTSIDE, 0.5, 1 - _OUTSIDE])
        # A reading is outside if it is a tenth of the range beyond it.
        slack = 0.1 * (high - low) + ROUNDING**0.5 * np.abs(at_home).max()
        share = np.mean((probe < low - slack) | (probe > high + slack), axis=1)
        early, late = (np.abs(half - middle).mean(axis=1) for half in np.hsplit(probe, 2))
        is_out = is_sound & (share >= _MOSTLY)
        if is_out.any() and np.median(late[is_out] / early[is_out]) > _NO_NEARER:
            stayed |= is_out
    return series, is_stable, stayed


def search_basins(
    home: Home, edges: Sequence[Edge] = (), trajectories: int = USUAL_TRAJECTORIES
) -> Basins:
    """Start far and wide, and see whether all come back home."""
    model, states = home.model, home.states
    if not may_trap(model):
        return Basins()
    # The drift is usually stiffer out there.
    watch, step = partial(_watch, home, edges, trajectories), home.step / 2
    series, is_stable, stayed = watch(_wide_start(model, states, edges), step)
    trapped = series.ends[:, stayed]
    rates = step * rates_at(model, model.drift, trapped) if trapped.size else np.zeros(0)
    trapped, rates = trapped[:, rates < _UNSTABLE], rates[rates < _UNSTABLE]
    if len(rates) > TRAPPED_LIMIT:
        copies, is_coarse = np.arange(trajectories) % len(rates), rates.max() > RATE_LIMIT
        again = trapped[:, copies]
        if momenta := _conservative_momenta(model, trapped):
            again = _quenched(home, step, again, momenta)
        if momenta or is_coarse:
            # An oscillation can lock on to a coarse step. A true basin also holds at a finer one.
            *_, holds = watch(again, step / GROWTH if is_coarse else step)
            trapped = again[:, holds][:, np.unique(copies[holds], return_index=True)[1]]
    peaks = series.peaks[1:].reshape(len(states), -1)
    weigh = partial(_weighed, model, states, edges, _some(peaks[:, _is_outside(peaks, states)]))
    found = weigh(trapped)
    if min(found.passages) > SPAN**2 * home.time and trapped.shape[1] > TRAPPED_LIMIT:
        # It seems out of reach, but there may be an easy way, as for a twist by a chain's free end.
        # What soon comes home by itself, and was never reached from there, has next to no weight.
        copies = np.arange(trajectories) % trapped.shape[1]
        again, holds = trapped, np.ones(trajectories, dtype=bool)
        for _attempt in range(2):
            watched, _, stays = watch(again, step)
            again, holds = watched.ends, holds & stays
            if not (is_lasting := np.bincount(copies, holds) > np.bincount(copies) / 2).any():
                break
        found = weigh(trapped[:, is_lasting])
    is_far = np.abs(series.ends.T - states.mean(axis=1)) > _RADII[0] * states.std(axis=1)
    strays = (is_far.T & is_stable).mean(axis=1) > VISIBLE
    return replace(found, strays=strays & (model.domain.periods == 0))


def _some(states: Array) -> Array:
    """A few of the states, from across their order."""
    return states[:, :: math.ceil(states.shape[1] / FEWEST_TRAJECTORIES) or 1]


def _weighed(
    model: Model, home: Array, edges: Sequence[Edge], peaks: Array, trapped: Array
) -> Basins:
    """The basins of those trapped states and peaks that carry weight, if the density tells."""
    count, order = trapped.shape[1], np.argsort(trapped[0], kind="stable")
    trapped = _some(trapped[:, order if count > TRAPPED_LIMIT else []])
    places = np.hstack([trapped, peaks])
    lines = crossings(model, home, places, edges) if places.size else []
    if lines is None:
        if not trapped.size:
            return Basins(count)
        words = barrier_between(model, home, trapped).words
        return Basins(count, None, (math.inf, math.inf), barrier=words)
    weighty = [i for i, c in enumerate(lines) if not c.share < _LEAST_WEIGHT and c.known < _OUTSIDE]
    places = places[:, weighty]
    if not weighty:
        return Basins(0, places)
    slowest = max(np.nan_to_num([lines[i].times for i in weighty], nan=np.inf).tolist(), key=min)
    words = barrier_between(model, home, places).words
    return Basins(max(count, TRAPPED_LIMIT + 1), places, tuple(slowest), barrier=words)


def basins(evidence: Evidence) -> Check | None:
    """How many trajectories from elsewhere stay in a basin of their own."""
    if (found := evidence.basins) is None:
        if evidence.home is None:
            return None
        try:
            found = search_basins(evidence.home)
        except OutOfTime:
            return evidence.out_of_time("basins", "the search for other basins")
    cost = "No pilot could time a crossing, so the cost of sampling both is unknown"
    if (passage := min(found.passages)) < math.inf:
        seconds = exploring_seconds(evidence.estimator, passage, evidence.timeline.step)
        cost = (
            f"A crossing takes a time of about {passage:.1g}, and sampling enough of them over "
            f"{in_words(seconds)}"
        )
    finding = (
        f"There is another basin that the trajectories did not reach, behind {found.barrier}, so "
        f"this is the response of one basin only. {cost}"
    )
    return Check("basins", found.trapped, TRAPPED_LIMIT, finding, is_barrier=True)
