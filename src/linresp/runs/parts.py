"""An estimate to a tolerance in three stages, which share nothing but the model and JSON.

That run cannot adapt, so its counts allow for what the first stage could not resolve.

The plan fixes every level's trajectories. Any number of parts share them out, and the merge gives
the same value however that was done.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from linresp.checks import run_checks
from linresp.engine import Runner, stream_key
from linresp.errors import InputError
from linresp.estimators.moments import TINY, Array
from linresp.estimators.sampler import KEPT_STATES
from linresp.estimators.shards import checksum
from linresp.model import Model
from linresp.pilots.context import Limits, Pilots, outcome
from linresp.pilots.request import Request
from linresp.result import Result
from linresp.result.response import NORMAL_95
from linresp.runs.extrapolation import ONE_SIDED_95, Level, Weights
from linresp.runs.loop import plan_and_sample
from linresp.runs.sequential import SequentialRun
from linresp.runs.stored_plan import PARTS_FORMAT, encoded, reading, rebuilt_run, stored_plan
from linresp.runs.tolerance import result_of

#: The first stage's share of the long run's cost. The pilots before it bring that to a tenth.
_SHARE = 0.07
#: The least growth of the first stage that is worth a round.
_LEAST_GROWTH = 1.3
#: The most by which a relative tolerance is tightened for doubt about the value.
_MOST_DOUBT = 0.2
#: The most halvings of the step that the long run may add.
_HALVINGS = 4
#: The sizes that are weighed, as multiples of what the rounds would have aimed at.
_SCALES = 2.0 ** np.arange(-5, 8, 1 / 16)

Stored = Mapping[str, Any]
#: Trajectories are shared out in whole batches of the kernel's lanes.
_BATCH = 64


class _FirstStage(SequentialRun):
    """The first stage of two-stage sampling. Its trajectories only decide the sizes of the run."""

    def _variance(self, weights: Weights, counts: dict[Level, float]) -> Array | float:
        """The variance of a combination of runs of these sizes, with a margin for few samples."""
        runs = ((share, self.levels.at(level), counts[level]) for level, share in weights.items())
        return sum(w**2 * run.variance * (1 + math.sqrt(2 / run.count)) / n for w, run, n in runs)

    def _forecast(self, counts: dict[Level, float], halvings: int, room: Array) -> Array:
        """The long run's step, push and sampling errors together, at each of _SCALES × counts."""
        levels, scales = self.levels, _SCALES[:, None, None]
        error = NORMAL_95 * np.sqrt(self._variance(levels.weights, counts) / scales)
        step, push = levels.biases
        # Halving a push changes the variance in an unknown way, so that is left to the rounds.
        biases = (step, 2.0 ** (-levels.order * halvings), np.inf * room), (push, 1.0, room / 2)
        for weights, shrinking, most in biases:
            seen = levels.magnitude(weights)
            spread = np.sqrt(self._variance(weights, counts) / scales)
            doubt = np.hypot(shrinking * seen.stderr, spread)
            bias = shrinking * seen.value + ONE_SIDED_95 * (doubt - spread)
            error += np.minimum(bias, most) + ONE_SIDED_95 * spread
        return error

    @property
    def _least_allowed(self) -> Array:
        """A relative tolerance tightens if the value turns out smaller than it seems now."""
        seen = self.estimates
        doubt = np.minimum(
            ONE_SIDED_95 * seen.stderr / (np.abs(seen.value) + TINY**0.5), _MOST_DOUBT
        )
        return np.maximum(self.pilots.goal.absolute, (1 - doubt) * self.allowed)

    def allotment(self) -> dict[Level, float]:
        """The trajectories at each level of the cheapest long run that should meet the goal."""
        levels = self.levels
        room = self._room(self._least_allowed)
        needed = {level: max(n, 1.0) for level, n in levels.needed(room).items()}
        options = []
        for halvings in range(_HALVINGS + 1):
            fits = np.all(self._forecast(needed, halvings, room) <= room, axis=(1, 2))
            if fits.any() or halvings == _HALVINGS:
                scale = float(_SCALES[fits.argmax()]) if fits.any() else 1.0
                counts = {
                    Level(r.step + halvings, r.push): max(scale * needed[r], self._fewest, count)
                    for r, count in levels.counts().items()
                }
                options.append(counts)
        return min(options, key=self.steps)

    def _wanted(self) -> dict[Level, float]:
        counts: dict[Level, float] = dict(self.levels.counts())
        growth = _SHARE * self.steps(self.allotment()) / self.steps(counts)
        # The forecast falls as this stage grows, so each round goes only part of the way.
        factor = min(growth, max(2.0, growth / 2)) if growth > _LEAST_GROWTH else 1.0
        return {level: factor * count for level, count in counts.items()}


def _digest(plan: Stored) -> str:
    """The name by which a part knows its plan. Sixteen digits tell any two apart."""
    return checksum(plan)[:16]


@np.errstate(all="ignore")
def plan_estimate(
    model: Model, request: Request, runner: Runner, largest_step: float = math.inf
) -> dict[str, Any]:
    """Run the pilots and a first stage. The request's scheme, if any, must be the library's own."""
    goal, limits = request.goal.by_row(model), Limits(step=largest_step)
    pilots = Pilots(request, runner, goal, limits, can_halve_step=False)
    # Each part builds the plan again, from the model in this form.
    first_stage, _ = outcome(plan_and_sample(model.written_out_if_short(), pilots, _FirstStage))
    first_stage.require_defined()
    counts = sorted(first_stage.allotment().items())
    batches = {level: math.ceil(count / _BATCH) for level, count in counts}
    planned = _BATCH * first_stage.steps(batches) * len(first_stage.plan.estimator.steps)
    return stored_plan(model, first_stage, batches) | {"planned_steps": planned}


@np.errstate(all="ignore")
def sample_part(model: Model, plan: Stored, part: int, parts: int, runner: Runner) -> Stored:
    """Run one of so many equal shares of each level, counted from 0."""
    if not 0 <= part < parts:
        raise InputError(f"There is no part {part} among {parts}, which count from 0.")
    run, batches = rebuilt_run(model, plan, runner)
    tallies, before = [], runner.path_steps
    for level, count in batches.items():
        if trajectories := range(*(_BATCH * (count * k // parts) for k in (part, part + 1))):
            key = stream_key(run.pilots.request.seed, f"part {level.step} {level.push}")
            timeline = run.timeline(level)
            tally = run.estimator(level).sample(runner, timeline, key, trajectories, run.windows)
            # The checks read the states of the finest level's first trajectories, and no others.
            kept = max(KEPT_STATES - trajectories.start, 0) if level == run.levels.fine else 0
            tallies.append((level, replace(tally, states=tally.states[..., :kept])))
    about = {"format": PARTS_FORMAT, "plan": _digest(plan), "part": part, "parts": parts}
    return encoded({**about, "path_steps": runner.path_steps - before, "runs": tallies})


@np.errstate(all="ignore")
def merge_parts(model: Model, plan: Stored, parts: Iterable[Stored], runner: Runner) -> Result:
    """The result from all the parts, taken one at a time and in order."""
    run, _ = rebuilt_run(model, plan, runner)
    runner.path_steps += plan["path_steps"]
    mismatch = InputError("The parts are not all those of this plan, each once and in order.")
    digest, totals, merged = _digest(plan), set(), 0
    for part in parts:
        with reading(part, "part") as stored:
            if (stored["plan"], stored["part"]) != (digest, merged):
                raise mismatch
            totals.add(stored["parts"])
            merged += 1
            runner.path_steps += stored["path_steps"]
            for level, tally in stored["runs"]:
                run.levels = run.levels.with_run(Level(*level), tally, run.plan.estimator)
    if totals != {merged}:
        raise mismatch
    return result_of(run, run_checks(run.evidence()))
