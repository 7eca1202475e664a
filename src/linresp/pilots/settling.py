"""The second stage: the steady state, how fast it is reached, and whether it has other basins."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from linresp.checks.basins import search_basins
from linresp.checks.definition import reached_boundary
from linresp.checks.ensemble import (
    SPAN,
    TRAPPED_LIMIT,
    USUAL_TRAJECTORIES,
    Basins,
    Probes,
    SlowMode,
    exploring_seconds,
)
from linresp.checks.principles import GROWTH
from linresp.checks.resolution import STEP_MARGIN, resolving_step
from linresp.checks.slow_modes import find_slow_mode
from linresp.controls.bases import is_settled
from linresp.errors import RunError
from linresp.estimators.costs import in_words, operations, run_seconds
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence, Sampler
from linresp.model import Model
from linresp.model.formulas import padded
from linresp.model.graph import relevant
from linresp.pilots.context import Forecast, Limits, Pilots, Retry, Stage
from linresp.pilots.discretisation import FLOOR_SHARE, LARGEST_CHANGE, Discretisation
from linresp.pilots.exploration import HIDDEN_TRANSIENT, Relaxation, explore, pilot_ensemble
from linresp.pilots.steady_state import SteadyState
from linresp.progress import enter_stage
from linresp.transforms.floors import at_step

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
#: The visits to a far basin that the answer's trajectories must make.
_VISITS = 100


class Runaway(Divergence):
    """Exponential growth, which had become plain by that `time`."""

    def __init__(self, model: Model, step: float, time: float) -> None:
        super().__init__(model, step)
        self.time = time


def _unresolved(steady: SteadyState, pilots: Pilots, peaks: Array) -> Retry | None:
    """A retry, if the steady state is stiffer than the start or has narrower features."""
    discretisation, step, relaxation = steady.discretisation, steady.step, steady.relaxation
    if widths := discretisation.narrower_widths(step, relaxation.visited):
        return Retry("The floor under a pole acts on states far from it.", widths=widths)
    if (found := discretisation.excess(step, relaxation.ends)) > _LEEWAY:
        finer = STEP_MARGIN * step / min(found, LARGEST_CHANGE)
        return Retry("No step resolves the model.", Limits(step=finer))
    finer = resolving_step(steady.model, discretisation.sampler, step, relaxation.ends, peaks)
    if finer < step:
        return Retry("The model has a feature too narrow for any step.", Limits(step=finer))
    boundary = reached_boundary(steady.model, discretisation.edges, relaxation.visited, FLOOR_SHARE)
    if boundary is None or boundary.passed:
        return None
    if pilots.has_cut_the_step:
        raise RunError(boundary.warning)
    # A boundary that is still reached at a far finer step is the SDE's own.
    return Retry(boundary.warning, Limits(step=step / GROWTH**2))


def _refuse_runaway(model: Model, relaxation: Relaxation, step: float) -> None:
    """Refuse exponential growth, which hides correlations long before it overflows."""
    # An angle's spread leaps when it first wraps, and can go no further.
    rows = [i for i in model.entries_of(relevant(model)) if not model.periods[i]]
    states = relaxation.states[rows][..., [0, -1]]
    # The spread is that between the quartiles, which no single trajectory moves.
    early, late = np.ptp(np.quantile(states, [0.25, 0.75], axis=1), axis=0).T
    if relaxation.resolved and np.any((early > 0) & (late > _RUNAWAY * early)):
        raise Runaway(model, step, relaxation.steps * step)


def unrelaxed(steady: SteadyState, is_late: bool) -> RunError:
    """The refusal of a model that has not relaxed, within the time limit or within any."""
    model, relaxation, step = steady.model, steady.relaxation, steady.step
    loose = ~is_settled(relaxation.states)
    waited = relaxation.steps * step
    names = [model.state_names[i] for i in model.entries_of(relevant(model)) if loose[i]]
    cause = f"some motion is too slow to sample with the step {step:g} that the fastest needs"
    may_relax = is_late
    if barrier := steady.barrier:
        time = max(barrier.time, waited / SPAN, relaxation.time)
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


def _after_exploring(sampler: Sampler, steps: float, finding: str) -> Forecast:
    """What a run would cost that starts with an exploration of so many steps in all."""
    seconds = _WHOLE_RUN * run_seconds(steps, operations(sampler))
    return Forecast(seconds, f"{finding}, and sampling would take {in_words(seconds)} or more")


def _relaxed(
    discretisation: Discretisation, step: float, pilots: Pilots
) -> Stage[SteadyState | Retry]:
    """Explore from the start until the model has relaxed, or the step proves too coarse."""
    model = at_step(discretisation.model, step)
    shortest = pilots.limits.relaxation_time
    probes = Probes(model, until_mixed=True)
    ensemble = pilot_ensemble(model, discretisation.sampler, probes, discretisation.trajectories)
    first = min(math.ceil(SPAN / 2 * shortest / step), _LONGEST)
    may_solve = pilots.request.controls and not discretisation.edges
    if shortest:
        steps = ensemble.thinned(first).trajectories * first
        finding = f"the model takes a time of about {shortest:.1g} to relax"
        yield _after_exploring(ensemble.sampler, steps, finding)
    spent = pilots.runner.seconds
    for relaxation in explore(ensemble, pilots.runner, step, pilots.request.seed, first):
        waited = relaxation.steps * step
        is_long = relaxation.steps >= _LONG
        enter_stage(f"waiting for the model to relax, beyond the time {waited:.2g}")
        steady = SteadyState(discretisation, step, relaxation)
        _refuse_runaway(model, relaxation, step)
        pilots.explored = steady
        is_typical = relaxation.resolved or is_long
        if is_typical and (retry := _unresolved(steady, pilots, relaxation.peaks[1:])):
            return retry
        if may_solve and is_long:
            if (solved := steady.with_exact_controls()).exact:
                return solved
            may_solve = False
        if relaxation.resolved:
            break
        if is_long and (barrier := steady.barrier) and barrier.time:
            seconds = exploring_seconds(ensemble.sampler, barrier.time / _DETOUR, step)
            yield Forecast(_WHOLE_RUN * seconds, f"trajectories seldom cross {barrier.words}")
        steps = 2 * relaxation.steps * relaxation.trajectories
        finding = f"the model had not relaxed by the time {waited:.2g}"
        yield _after_exploring(ensemble.sampler, steps, finding)
        last = pilots.runner.seconds - spent
        spent += last
        is_last = 2 * relaxation.steps > _LONGEST
        if is_last or (2 * last > pilots.runner.time_left and not pilots.best):
            raise unrelaxed(steady, is_late=not is_last)
    longer = max(0.0, shortest - relaxation.time)
    settling = relaxation.settling_time + HIDDEN_TRANSIENT * longer
    relaxation = replace(relaxation, time=relaxation.time + longer, settling_time=settling)
    return SteadyState(discretisation, step, relaxation)


def _is_reachable(time: float, step: float) -> bool:
    """Whether the pilots could wait for a motion that is so slow."""
    return SPAN * time / step <= _LONGEST


def _basins(steady: SteadyState, pilots: Pilots) -> Stage[Basins | Retry]:
    """The basins that are out of reach, or a retry that is long and fine enough to reach them."""
    enter_stage("looking for other basins")
    relaxation, home = steady.relaxation, steady.home(pilots.runner)
    if not relaxation.is_large:
        # The range of home needs more states than one from each trajectory.
        # Neighbouring records are alike, so every eighth will do.
        home = replace(home, states=relaxation.states[..., ::8].reshape(len(home.states), -1))
    count = steady.trajectories(USUAL_TRAJECTORIES, 2)
    found = search_basins(home, steady.discretisation.edges, count)
    time = min(found.passages)
    total_time = _VISITS * found.passages[0]
    if found.trapped <= TRAPPED_LIMIT:
        return found
    if not _is_reachable(time, steady.step):
        yield Forecast(math.inf, f"trajectories do not cross {found.barrier}")
        return found
    assert found.peaks is not None
    if retry := _unresolved(steady, pilots, found.peaks):
        return retry
    if time > 2 * relaxation.time or total_time > 2 * pilots.limits.total_time:
        reason = "A far basin holds trajectories for longer than any run allows."
        return Retry(reason, Limits(relaxation_time=time, total_time=total_time))
    return replace(found, trapped=0)


def _slow_mode(steady: SteadyState, pilots: Pilots) -> Stage[SlowMode | Retry]:
    """A slow mode that is out of reach, or a retry that waits until it has filled."""
    enter_stage("looking for slow modes")
    # No response is known yet, so a relative tolerance refers to its natural size.
    sizes = padded(steady.model, steady.sizes, 0)
    allowed = pilots.goal.allowed(sizes, sizes, sizes)
    found = find_slow_mode(steady.home(pilots.runner), allowed)
    if found.excess > 1:
        if _is_reachable(found.time, steady.step):
            reason = "A slow mode takes longer than any run allows."
            return Retry(reason, Limits(relaxation_time=found.time))
        yield Forecast(math.inf, f"a slow mode takes a time of about {found.time:.1g} to fill")
    return found


def find_steady_state(
    discretisation: Discretisation, step: float, pilots: Pilots
) -> Stage[SteadyState | Retry]:
    """Explore from the start, and then from elsewhere."""
    enter_stage("waiting for the model to relax")
    steady = yield from _relaxed(discretisation, step, pilots)
    if isinstance(steady, Retry) or steady.exact:
        return steady
    if isinstance(basins := (yield from _basins(steady, pilots)), Retry):
        return basins
    if isinstance(mode := (yield from _slow_mode(steady, pilots)), Retry):
        return mode
    return replace(steady, basins=basins, slow_mode=mode)
