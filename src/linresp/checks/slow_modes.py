"""Slow modes that start empty. Nothing in them moves, so no correlation looks slow.

The drift's mean Jacobian proposes such modes. It also proposes false ones, which nonlinear terms
scatter, so trajectories are kicked along them to see whether θ's mean comes back. One kick is what
the noise would fill them with, and one for each forcing is the shift that it would give them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from linresp.checks.ensemble import FEWEST_TRAJECTORIES, Home, SlowMode, watched_rows
from linresp.checks.evidence import SIGNIFICANT, Evidence
from linresp.checks.principles import NEGLIGIBLE, ROUNDING, SLIGHT, VISIBLE, times_to_forget
from linresp.engine import OutOfTime
from linresp.estimators.moments import TINY, Array, fixed_random, or_infinite
from linresp.estimators.scales import natural_pushes
from linresp.methods.calculus import degree
from linresp.methods.rates import mean_jacobian
from linresp.model import Model
from linresp.model.graph import is_fluid, relevant
from linresp.result import Check
from linresp.transforms.shifts import free_shifts

#: A mode is slow if it takes over this many of the known relaxation times. The kicked trajectories
#: get as long to come back, and are then watched for as long.
_SLOW = times_to_forget(NEGLIGIBLE)
#: It is empty if it holds less than this share of the variance that the noise would give it.
_EMPTY = 0.25
#: No kick moves a variable by more than this many of its standard deviations.
_LARGEST_KICK = 5
#: The eigenvectors take about a second for the first of these sizes, and a minute for the second,
#: which is worth it only where no nonlinear term can fill a mode.
_MOST_VARIABLES, _MOST_LINEAR_VARIABLES = 600, 2500
#: Kicked and unkicked trajectories share their noise, so few will do.
_TRAJECTORIES = 64

#: A move of the state, the gap in each θ that would matter, and its longest mode's time.
_Kick = tuple[Array, Array, float]


def _noise_input(model: Model, rows: list[int], left: Array, states: Array) -> Array:
    """The rate at which the noise feeds the variance of each row of `left`."""
    total = np.zeros(len(left))
    for column in zip(*model.diffusion, strict=True):
        sizes = np.nan_to_num(model.evaluate_field(column, states))[rows]
        # In an array each entry has a noise of its own.
        shakes = np.abs(left) ** 2 @ sizes**2 if model.has_arrays else np.abs(left @ sizes) ** 2
        total += shakes.mean(axis=1)
    return total


def _proposed(model: Model, states: Array, time: float, errors: Array) -> Iterator[_Kick]:
    """The kicks along the slow and empty modes. `errors` are those that responses may have."""
    rows = model.entries_of(relevant(model))
    is_linear = all(degree(model, drift) <= 1 for drift in model.drift)
    if not 1 < len(rows) <= (_MOST_LINEAR_VARIABLES if is_linear else _MOST_VARIABLES):
        return
    few = states[:, : 1 if is_linear else model.affordable(FEWEST_TRAJECTORIES, 2)]
    jacobian = np.nan_to_num(mean_jacobian(model, rows, few))
    free = free_shifts(model).directions[rows]
    values, right = np.linalg.eig(jacobian - free @ (np.linalg.pinv(free) @ jacobian))
    rates, floor = -values.real, ROUNDING * np.abs(values).max()
    # An eigenvalue of 0 belongs to something that is conserved, or to a free shift.
    is_slow = (rates > -floor) & (rates * _SLOW * time < 1) & (np.abs(values) > floor)
    is_slow &= values.imag >= 0
    if not is_slow.any():
        return
    left, right = np.linalg.pinv(right)[is_slow], right[:, is_slow]
    values, rates = values[is_slow], rates[is_slow]
    # Below the floor the rate and the input are both rounding, and the mode counts as empty.
    full = np.where(rates > floor, _noise_input(model, rows, left, few) / (2 * rates), np.inf)
    held, spreads = np.var(left @ states[rows], axis=1), states[rows].std(axis=1)
    is_empty, observed_spreads = held < _EMPTY * full, model.observe(states).std(axis=1)

    def along(amplitudes: Array, scales: Array) -> tuple[Array, float]:
        """The move of the whole state, and the share of it that no variable finds too large."""
        move = np.zeros(model.dimension)
        move[rows] = (right @ amplitudes).real
        return move, 1 / max(1, np.abs(move[rows] / scales).max() / _LARGEST_KICK)

    if is_empty.any():
        scales = np.where(spreads > 0, spreads, spreads.max() or 1)
        sizes = np.minimum(np.sqrt(full), _LARGEST_KICK / np.abs(right.T / scales).max(axis=1))
        phases = np.where(values.imag, np.exp(2j * np.pi * fixed_random().random(len(rates))), 1)
        move, share = along(is_empty * sizes * phases, scales)
        yield share * move, SLIGHT * observed_spreads, 1 / max(rates[is_empty].min(), floor)
    # A variable at rest is moved by less than its own value, if it has one.
    scales = or_infinite(np.where(spreads > 0, spreads, VISIBLE * np.abs(states[rows, 0])))
    pushes = natural_pushes(model, states, time)
    for field, push, error in zip(model.forcings.values(), pushes, errors.T, strict=True):
        forces = np.nan_to_num(model.evaluate_field(field, states)[rows]).mean(axis=1)
        # A complex mode stands for its conjugate too.
        shifts = -push * (left @ forces) / values * np.where(values.imag, 2, 1)
        is_fed = (rates > floor) & (is_empty | (held < NEGLIGIBLE * np.abs(shifts) ** 2))
        if shifts[is_fed].any():
            move, share = along(is_fed * shifts, scales)
            matters = share * np.minimum(push * error / 2, SLIGHT * observed_spreads)
            yield share * move, matters, 1 / rates[is_fed].min()


def find_slow_mode(home: Home, errors: Array) -> SlowMode:
    """Kick the states along their slow and empty modes. A fluid's collisions fill every mode."""
    model, states, watched = home.model, home.states, watched_rows(home.model)
    half = math.ceil(_SLOW * home.time / home.step / 2)

    def averages(move: Array) -> Array:
        """Average θ over each half of the watch, as (observable, trajectory, half)."""
        # They get two halves to come back, and are watched for two more.
        records = (0, 2 * half, 3 * half, 4 * half)
        series = home.series(states + move[:, None], home.step, records, _TRAJECTORIES)
        return series.values[: len(watched), :, 1:]

    # A table's entries each have their own error, of which this is the typical move.
    entries = list(map(len, model.forcing_columns.values()))
    plain = np.sqrt(model.along_directions(errors[: len(model.observable_names)], 2) / entries)
    if is_fluid(model) or not (kicks := list(_proposed(model, states, home.time, plain))):
        return SlowMode()
    at_rest, found = averages(np.zeros(model.dimension)), []
    rounding = ROUNDING * np.abs(model.observe(states)[watched]).max(axis=1) + TINY
    for move, matters, time in kicks:
        gaps = np.stack([averages(move), averages(-move)]) - at_rest
        early, late = np.moveaxis(np.abs(gaps.mean(axis=2)), -1, 0)
        noise = SIGNIFICANT * gaps[..., 1].std(axis=2) / math.sqrt(_TRAJECTORIES) + rounding
        # θ has come back if its gap does not matter, or closes by half while it is watched.
        # A kick that the scheme cannot take gives no number, and says nothing.
        excess = np.where(late > early / 2, late / np.maximum(noise, matters[watched]), 0)
        found.append(SlowMode(excess.max(), float(time)))
    return max(found, key=lambda mode: mode.excess)


def slow_mode(evidence: Evidence) -> Check | None:
    """What a kick along an empty mode leaves in θ's mean, over its noise and what is slight."""
    if (found := evidence.slow_mode) is None:
        if evidence.home is None:
            return None
        try:
            found = find_slow_mode(evidence.home, evidence.significant * evidence.estimates.stderr)
        except OutOfTime:
            return evidence.out_of_time("slow-mode", "the search for slow modes")
    finding = (
        f"A slow mode starts empty and takes a time of about {found.time:.1g} to relax, so this is "
        "the response before it has filled, and not that of the steady state"
    )
    return Check("slow-mode", found.excess, 1, finding)
