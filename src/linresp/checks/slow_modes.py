"""Slow modes that start empty. Nothing in them moves, so no correlation looks slow.

The drift's mean Jacobian proposes such modes. It also proposes false ones, which nonlinear terms
scatter, so trajectories are kicked along them to see whether θ's mean comes back.
"""

from __future__ import annotations

import math

import numpy as np

from linresp.checks.ensemble import FEWEST_TRAJECTORIES, Home, SlowMode, watched_rows
from linresp.checks.evidence import SIGNIFICANT, Evidence
from linresp.checks.principles import NEGLIGIBLE, ROUNDING, SLIGHT, times_to_forget
from linresp.engine import OutOfTime
from linresp.estimators.chains import relevant
from linresp.estimators.moments import TINY, Array, fixed_random
from linresp.methods.calculus import degree
from linresp.methods.rates import mean_jacobian
from linresp.model import Model
from linresp.model.graph import is_fluid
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


def _noise_input(model: Model, rows: list[int], left: Array, states: Array) -> Array:
    """The rate at which the noise feeds the variance of each row of `left`."""
    weights = np.zeros((len(left), model.dimension), complex)
    weights[:, rows] = left
    total = np.zeros(len(left))
    for column in zip(*model.diffusion, strict=True):
        sizes = np.nan_to_num(model.evaluate_field(column, states))
        # In an array each entry has a noise of its own.
        shakes = (
            np.abs(weights) ** 2 @ sizes**2 if model.has_arrays else np.abs(weights @ sizes) ** 2
        )
        total += shakes.mean(axis=1)
    return total


def _proposed(model: Model, states: Array, time: float) -> tuple[Array, float] | None:
    """A kick that fills every slow and empty mode, and the longest of their times."""
    rows = model.entries_of(relevant(model))
    is_linear = all(degree(model, drift) <= 1 for drift in model.drift)
    if not 1 < len(rows) <= (_MOST_LINEAR_VARIABLES if is_linear else _MOST_VARIABLES):
        return None
    shifts = free_shifts(model)
    few = states[:, : 1 if is_linear else model.affordable(FEWEST_TRAJECTORIES, 2)]
    jacobian = np.nan_to_num(mean_jacobian(model, rows, few))
    free = shifts.directions[rows]
    values, right = np.linalg.eig(jacobian - free @ (np.linalg.pinv(free) @ jacobian))
    rates, floor = -values.real, ROUNDING * np.abs(values).max()
    # An eigenvalue of 0 belongs to something that is conserved, or to a free shift.
    is_slow = (rates > -floor) & (rates * _SLOW * time < 1) & (np.abs(values) > floor)
    if not (is_slow := is_slow & (values.imag >= 0)).any():
        return None
    left, right, rates = np.linalg.pinv(right)[is_slow], right[:, is_slow], rates[is_slow]
    # Below the floor the rate and the input are both rounding, and the mode counts as empty.
    full = np.where(rates > floor, _noise_input(model, rows, left, few) / (2 * rates), np.inf)
    if not (is_empty := np.var(left @ states[rows], axis=1) < _EMPTY * full).any():
        return None
    spreads = states[rows].std(axis=1, keepdims=True)
    spreads = np.where(spreads > 0, spreads, spreads.max() or 1)
    largest = _LARGEST_KICK / np.abs(right / spreads).max(axis=0)
    phases = np.exp(2j * np.pi * fixed_random().random(len(rates)))
    amplitudes = np.minimum(np.sqrt(full), largest) * np.where(values[is_slow].imag, phases, 1)
    kick = np.zeros(model.dimension)
    kick[rows] = (right[:, is_empty] @ amplitudes[is_empty]).real
    kick /= max(1, np.abs(kick[rows] / spreads[:, 0]).max() / _LARGEST_KICK)
    return kick, float(1 / max(rates[is_empty].min(), floor))


def find_slow_mode(home: Home) -> SlowMode:
    """Kick the states along their slow and empty modes. A fluid's collisions fill every mode."""
    model, states = home.model, home.states
    if is_fluid(model) or not (proposed := _proposed(model, states, home.time)):
        return SlowMode()
    (kick, slowest), watched = proposed, watched_rows(model)
    half = math.ceil(_SLOW * home.time / home.step / 2)

    def averages(sign: int) -> Array:
        """θ over the two halves of the watch, as (observable, trajectory, half)."""
        start = home.sampler.start.at(states + sign * kick[:, None])
        # They get two halves to come back, and are watched for two more.
        series = home.series(start, home.step, (0, 2 * half, 3 * half, 4 * half), _TRAJECTORIES)
        return series.values[: len(watched), :, 1:]

    at_rest = averages(0)
    gaps = np.stack([averages(sign) - at_rest for sign in (1, -1)])
    early, late = np.moveaxis(np.abs(gaps.mean(axis=2)), -1, 0)
    noise = SIGNIFICANT * gaps[..., 1].std(axis=2) / math.sqrt(_TRAJECTORIES)
    spreads = model.observe(states)[watched].std(axis=1)
    allowed = np.maximum(np.maximum(noise, SLIGHT * spreads), TINY)
    # θ has come back if its gap is slight, or closes by half while it is watched.
    # A kick that the scheme cannot take gives no number, and says nothing.
    return SlowMode(float(np.where(late > early / 2, late / allowed, 0).max()), slowest)


def slow_mode(evidence: Evidence) -> Check | None:
    """What a kick along an empty mode leaves in θ's mean, over its noise and what is slight."""
    if (found := evidence.slow_mode) is None:
        if evidence.home is None:
            return None
        try:
            found = find_slow_mode(evidence.home)
        except OutOfTime:
            return evidence.out_of_time("slow-mode", "the search for slow modes")
    return Check(
        "slow-mode",
        found.excess,
        1,
        f"A slow mode starts empty and takes a time of about {found.time:.1g} to relax, so this is "
        "the response before it has filled, and not that of the steady state",
    )
