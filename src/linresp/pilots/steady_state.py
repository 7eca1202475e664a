"""The second stage: the steady state, how fast it is reached, and whether it has other basins."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from linresp.checks.barriers import Barrier, barrier_among
from linresp.checks.basins import search_basins
from linresp.checks.definition import reached_boundary, shares_at
from linresp.checks.ensemble import (
    FEWEST_TRAJECTORIES,
    SPAN,
    TRAPPED_LIMIT,
    USUAL_TRAJECTORIES,
    Basins,
    SlowMode,
    exploring_seconds,
)
from linresp.checks.features import resolving_step
from linresp.checks.probes import live_probes
from linresp.checks.resolution import STEP_MARGIN
from linresp.checks.slow_modes import find_slow_mode
from linresp.controls.bases import is_settled
from linresp.errors import RunError
from linresp.estimators.costs import in_words, operations, run_seconds
from linresp.estimators.interface import Conditions
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence, Sampler
from linresp.estimators.scales import natural_sizes
from linresp.methods import response_order
from linresp.methods.floors import at_step
from linresp.methods.rates import rates_at
from linresp.methods.reflection import left_to_reflect
from linresp.model import Model
from linresp.model.graph import observed, surroundings, upstream
from linresp.pilots.context import Explored, Pilots, Restart
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.exploration import HIDDEN_TRANSIENT, Relaxation, explore, pilot_ensemble
from linresp.pilots.linear import ExactControls, exact_controls
from linresp.pilots.step import FLOOR_SHARE, LARGEST_CHANGE, excess
from linresp.progress import enter_stage
from linresp.result import Check

S = TypeVar("S", bound=Sampler)

#: The longest exploratory trajectory, in steps.
_LONGEST = 2**24
#: The later pilots and the shortest answer take about this many times the last exploration.
_WHOLE_RUN = 8
#: A crossing's time along a straight line may be off by this factor, either way.
_DETOUR = 4
#: From this length on, it is worth asking whether control variates solve the model outright.
_LONG = 2**13
#: The step's bias is measured, so a step may exceed its limit this much before work is redone.
_LEEWAY = 1.3
#: A spread that grows this much in half a run is running away.
_RUNAWAY = 30
#: A variable this many times the largest in its array that the pilots saw has blown up.
_BLOWN_UP = 1000
#: The visits to a far basin that the answer's trajectories must make.
_VISITS = 100
#: A boundary that is still reached at a step this many times finer is the SDE's own.
_BOUNDARY_REFINEMENT = 16


class Runaway(Divergence):
    """Exponential growth, which had become plain by that `time`."""

    def __init__(self, model: Model, step: float, time: float) -> None:
        super().__init__(model, step)
        self.time = time


@dataclass(frozen=True)
class SteadyState:
    """A model at a step that resolves it. With `exact` controls it needs no search.

    If the step `is_bold`, a trajectory may blow up at it now and then.
    """

    discretisation: Discretisation
    step: float
    relaxation: Relaxation
    basins: Basins | None = None
    slow_mode: SlowMode | None = None
    exact: ExactControls | None = None
    is_bold: bool = False

    @cached_property
    def model(self) -> Model:
        """With its floors set for the step."""
        return at_step(self.discretisation.model, self.step)

    @property
    def relaxation_time(self) -> float:
        """Exact controls know it, where no pilot could wait for it."""
        return self.exact.time if self.exact else self.relaxation.time

    def trajectories(self, usual: int, fewest: int = FEWEST_TRAJECTORIES) -> int:
        """The size of an ensemble, thinned as that of the exploration was."""
        return int(
            np.clip(usual * self.relaxation.trajectories // USUAL_TRAJECTORIES, fewest, usual)
        )

    @cached_property
    def _resumes(self) -> bool:
        """Whether runs go on from the pilots' last states, to save the wait from the start.

        Several then share a state, so all of it must be forgotten. A clock's phase is not.
        """
        return self.relaxation.is_thinned and not surroundings(self.model)

    def started(self, sampler: S, halvings: int = 0) -> S:
        """With the start that `settling_time` is meant for, to run at the step halved so often."""
        ends = self.relaxation.ends
        if self.is_bold and not halvings:
            # A fluid that has blown up in its box stays finite, so overflow would not show it.
            sizes = [np.full(len(rows), np.abs(ends[rows]).max()) for rows in self.model.rows]
            sampler = sampler.bounded(_BLOWN_UP * np.concatenate(sizes))
        return sampler.resumed(ends) if self._resumes else sampler

    @property
    def settling_time(self) -> float:
        """The wait before a response starts to build up, for a sampler that was `started`."""
        return 0.0 if self._resumes else self.relaxation.settling_time

    @cached_property
    def sizes(self) -> Array:
        """The natural size of each response."""
        return natural_sizes(self.model, self.relaxation.visited, self.relaxation_time)

    @cached_property
    def barrier(self) -> Barrier | None:
        """One between the visited states. A thinned ensemble has too few to show it."""
        relaxation = self.relaxation
        return None if relaxation.is_thinned else barrier_among(self.model, relaxation.visited)

    def costed(self, check: Check, seconds: float) -> Check:
        """A missed tolerance, with the time that it would take and any barrier that is to blame."""
        cause = f", since trajectories must cross {self.barrier.words}" if self.barrier else ""
        finding = f"{check.finding}. The tolerance would take {in_words(seconds)} or more{cause}"
        return replace(check, finding=finding, is_barrier=self.barrier is not None)

    @property
    def is_incomplete(self) -> bool:
        """Whether part of the steady state is known to be out of every run's reach."""
        has_basin = self.basins is not None and self.basins.trapped > TRAPPED_LIMIT
        return has_basin or (self.slow_mode is not None and self.slow_mode.excess > 1)

    def conditions(self, pilots: Pilots) -> Conditions:
        """What an estimator needs to choose its setting."""
        return Conditions(
            self.model,
            self.step,
            self.relaxation.ends,
            self.relaxation_time,
            pilots.request.options,
            least_setting=pilots.limits.setting,
            is_large=self.relaxation.is_thinned,
            is_constrained=self.leans_on_floor or bool(self.discretisation.constraints),
        )

    @cached_property
    def leans_on_floor(self) -> bool:
        """Whether the chain comes so near a pole that a floor acts."""
        return bool(shares_at(self.model, self.discretisation.edges, self.relaxation.visited).any())

    @cached_property
    def is_regular(self) -> bool:
        """Whether the bias can be expected to fall at the scheme's own order from this step on."""
        model = self.model
        entries = [*model.drift, *(e for row in model.noise_rows for e in row.values())]
        entries += [entry for field in model.forcings.values() for entry in field]
        if left_to_reflect(model, scheme := self.discretisation.sampler.scheme):
            return False
        is_stiff = scheme.explicit_drift is not None and (
            self.step * np.median(rates_at(model, model.drift, self.relaxation.ends)) > 1
        )
        return not (self.leans_on_floor or is_stiff) and all(map(model.keeps_order, entries))

    @cached_property
    def has_rough_noise(self) -> bool:
        """Whether σ may jump, or vanishes as a root at a wall or where the pilots have been."""
        model, visited = self.model, self.relaxation.visited
        for side in model.limits[..., None] if model.walls else ():
            visited = np.hstack([visited, np.where(np.isfinite(side), side, self.relaxation.ends)])
        entries = [e for row in model.noise_rows for e in row.values() if not model.is_smooth(e)]
        is_zero = model.evaluate(entries, visited) == 0
        is_switched = np.any(is_zero.any(axis=1) & ~is_zero.all(axis=1))
        return bool(is_switched) or not all(map(model.is_continuous, entries))

    def order(self, weight: str | None) -> float:
        """Of the step's bias, or a lower bound where it is not known.

        A step that crosses a jump of σ is wrong by its whole length, √h. The order is then ½.
        """
        if self.has_rough_noise:
            return 0.5
        scheme = self.discretisation.sampler.scheme
        order = scheme.order if weight is None else response_order(scheme, weight)
        return order if self.is_regular else 1


def _require_resolution(steady: SteadyState, pilots: Pilots, peaks: Array) -> None:
    """The steady state may be stiffer than the start was, and hold features that it did not."""
    discretisation, step, relaxation = steady.discretisation, steady.step, steady.relaxation
    if widths := discretisation.narrower_widths(step, relaxation.visited):
        raise Restart("The floor under a pole acts on states far from it.", widths)
    if (found := excess(discretisation, step, relaxation.ends)) > _LEEWAY:
        raise Restart(
            "No step resolves the model.", step=STEP_MARGIN * step / min(found, LARGEST_CHANGE)
        )
    finer = resolving_step(steady.model, discretisation.sampler, step, relaxation.ends, peaks)
    if finer < step:
        raise Restart("The model has a feature too narrow for any step.", step=finer)
    boundary = reached_boundary(steady.model, discretisation.edges, relaxation.visited, FLOOR_SHARE)
    if boundary and not boundary.passed:
        if pilots.limits.step < math.inf:
            raise RunError(boundary.warning)
        raise Restart(boundary.warning, step=step / _BOUNDARY_REFINEMENT)


def _refuse_runaway(model: Model, relaxation: Relaxation, step: float) -> None:
    """Exponential growth hides correlations, and is a divergence long before it overflows."""
    states = relaxation.states[model.entries_of(upstream(model, observed(model)))][..., [0, -1]]
    early, late = np.ptp(np.quantile(states, [0.25, 0.75], axis=1), axis=0).T
    if relaxation.resolved and np.any((early > 0) & (late > _RUNAWAY * early)):
        raise Runaway(model, step, relaxation.steps * step)


def _unrelaxed(steady: SteadyState, is_late: bool) -> RunError:
    """The refusal of a model that has not relaxed, within the time limit or within any."""
    model, relaxation, step = steady.model, steady.relaxation, steady.step
    loose, waited = ~is_settled(relaxation.states), relaxation.steps * step
    names = [
        model.state_names[i] for i in model.entries_of(upstream(model, observed(model))) if loose[i]
    ]
    cause = f"some motion is too slow to sample with the step {step:g} that the fastest needs"
    may_relax = is_late
    if barrier := steady.barrier:
        time = max(barrier.time if barrier.time < math.inf else 0, waited / SPAN, relaxation.time)
        seconds = exploring_seconds(steady.discretisation.sampler, time, step)
        cause = (
            f"trajectories seldom cross {barrier.words}, so the pilots alone would take over "
            f"{in_words(seconds)}, and an answer far longer"
        )
        may_relax &= _is_reachable(_DETOUR * time, step)
    elif names and not is_late:
        cause = (
            f"{names[0]} is still spreading, so its steady state is out of reach or does not "
            "exist; if it is an angle, list it under 'periodic'"
        )
    start = "The time will not suffice: the" if is_late else "The"
    remedy = "; leave out --max-seconds" if may_relax else ""
    return RunError(f"{start} model had not relaxed by the time {waited:.2g}: {cause}{remedy}.")


def _expect_exploration(sampler: Sampler, steps: float, pilots: Pilots, finding: str) -> None:
    """Say what a run would cost that starts with an exploration of so many steps in all."""
    seconds = _WHOLE_RUN * run_seconds(steps, operations(sampler))
    pilots.expect(seconds, f"{finding}, and sampling would take {in_words(seconds)} or more")


def _relaxed(discretisation: Discretisation, step: float, pilots: Pilots) -> SteadyState:
    model, shortest = at_step(discretisation.model, step), pilots.limits.relaxation_time
    sampler, count = discretisation.sampler, discretisation.trajectories
    ensemble = pilot_ensemble(model, sampler, live_probes(model), count)
    first = min(math.ceil(SPAN / 2 * shortest / step), _LONGEST)
    may_solve = pilots.request.controls and not discretisation.edges
    if shortest:
        steps = ensemble.thinned(first).trajectories * first
        finding = f"the model takes a time of about {shortest:.1g} to relax"
        _expect_exploration(ensemble.sampler, steps, pilots, finding)
    spent = pilots.runner.seconds
    for relaxation in explore(ensemble, pilots.runner, step, pilots.request.seed, first):
        enter_stage(
            f"waiting for the model to relax, beyond the time {relaxation.steps * step:.2g}"
        )
        steady = SteadyState(discretisation, step, relaxation)
        _refuse_runaway(model, relaxation, step)
        pilots.explored = Explored(model, discretisation.edges, relaxation.visited, relaxation.time)
        if relaxation.resolved or relaxation.steps >= _LONG:
            _require_resolution(steady, pilots, relaxation.peaks[1:])
        if may_solve and relaxation.steps >= _LONG:
            if exact := exact_controls(model, relaxation.visited):
                return replace(steady, exact=exact)
            may_solve = False
        if relaxation.resolved:
            break
        if relaxation.steps >= _LONG and (barrier := steady.barrier) and barrier.time < math.inf:
            seconds = exploring_seconds(ensemble.sampler, barrier.time / _DETOUR, step)
            pilots.expect(_WHOLE_RUN * seconds, f"trajectories seldom cross {barrier.words}")
        steps = 2 * relaxation.steps * relaxation.trajectories
        finding = f"the model had not relaxed by the time {relaxation.steps * step:.2g}"
        _expect_exploration(ensemble.sampler, steps, pilots, finding)
        last, spent = pilots.runner.seconds - spent, pilots.runner.seconds
        if 2 * relaxation.steps > _LONGEST:
            raise _unrelaxed(steady, is_late=False)
        if 2 * last > pilots.runner.time_left and not pilots.best:
            raise _unrelaxed(steady, is_late=True)
    longer = max(0.0, shortest - relaxation.time)
    settling = relaxation.settling_time + HIDDEN_TRANSIENT * longer
    relaxation = replace(relaxation, time=relaxation.time + longer, settling_time=settling)
    return SteadyState(discretisation, step, relaxation)


def _is_reachable(time: float, step: float) -> bool:
    """Whether the pilots could wait for a motion that is so slow."""
    return SPAN * time / step <= _LONGEST


def _basins(steady: SteadyState, pilots: Pilots) -> Basins:
    """Any that are out of reach. For one within reach, the run is made long and fine enough."""
    enter_stage("looking for other basins")
    relaxation, discretisation = steady.relaxation, steady.discretisation
    spaced = relaxation.states[..., ::8].reshape(len(relaxation.states), -1)
    found = search_basins(
        steady.model,
        discretisation.sampler,
        pilots.runner,
        steady.step,
        pilots.request.seed,
        relaxation.typical if relaxation.is_thinned else spaced,
        relaxation.time,
        discretisation.edges,
        steady.trajectories(USUAL_TRAJECTORIES, 2 * FEWEST_TRAJECTORIES),
    )
    time, exposure = min(found.passages), _VISITS * found.passages[0]
    if found.trapped <= TRAPPED_LIMIT:
        return found
    if not _is_reachable(time, steady.step):
        pilots.expect(math.inf, f"trajectories do not cross {found.barrier}")
        return found
    assert found.peaks is not None
    _require_resolution(steady, pilots, found.peaks)
    if time > 2 * relaxation.time or exposure > 2 * pilots.limits.exposure:
        reason = "A far basin holds trajectories for longer than any run allows."
        raise Restart(reason, relaxation_time=time, exposure=exposure)
    return replace(found, trapped=0)


def _slow_mode(steady: SteadyState, pilots: Pilots) -> SlowMode:
    """Any that is out of reach. For one within reach, the pilots wait until it has filled."""
    enter_stage("looking for slow modes")
    found = find_slow_mode(
        steady.model,
        steady.discretisation.sampler,
        pilots.runner,
        steady.step,
        pilots.request.seed,
        steady.relaxation.typical,
        steady.relaxation.time,
    )
    if found.excess > 1:
        if _is_reachable(found.time, steady.step):
            reason = "A slow mode takes longer than any run allows."
            raise Restart(reason, relaxation_time=found.time)
        pilots.expect(math.inf, f"a slow mode takes a time of about {found.time:.1g} to fill")
    return found


def find_steady_state(discretisation: Discretisation, step: float, pilots: Pilots) -> SteadyState:
    """Explore from the start, and then from elsewhere."""
    enter_stage("waiting for the model to relax")
    steady = _relaxed(discretisation, step, pilots)
    if steady.exact:
        return steady
    return replace(steady, basins=_basins(steady, pilots), slow_mode=_slow_mode(steady, pilots))
