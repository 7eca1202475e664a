"""An estimate to a tolerance in three stages, which share nothing but the model and JSON.

The plan fixes every run's trajectories. Any number of parts share them out, and the merge gives
the same value however that was done.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from linresp.checks import run_checks
from linresp.engine import Runner, stream_key
from linresp.errors import InputError
from linresp.estimators.request import Request
from linresp.model import Model
from linresp.pilots.context import Pilots
from linresp.result import Result
from linresp.runs.encoding import contents, decoded, encoded
from linresp.runs.extrapolation import Extrapolation, Level
from linresp.runs.first_stage import FirstStage
from linresp.runs.sequential import SequentialRun
from linresp.runs.stored_plan import plan_contents, rebuilt_plan
from linresp.runs.tolerance import attempts, result_of

PARTS_FORMAT = 1
Stored = Mapping[str, Any]
#: Trajectories are shared out in whole batches of the kernel's lanes.
_BATCH = 64


def _digest(plan: Stored) -> str:
    return hashlib.sha256(json.dumps(plan, sort_keys=True).encode()).hexdigest()[:16]


@contextlib.contextmanager
def _reading(stored: Stored, what: str) -> Iterator[Any]:
    try:
        if stored["format"] != PARTS_FORMAT:
            raise InputError(f"The {what} has another format; make it again with this version.")
        yield decoded(stored)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The {what} is damaged ({error}); make it again.") from None


def plan_estimate(model: Model, pilots: Pilots) -> dict[str, Any]:
    """Run the pilots and a rehearsal. The request's scheme, if any, must be the library's own."""
    first_stage, _ = attempts(model, pilots, FirstStage)
    assert isinstance(first_stage, FirstStage)
    levels, counts = first_stage.allotment()
    batches = {level: math.ceil(count / _BATCH) for level, count in sorted(counts.items())}
    steps = sum(_BATCH * n * first_stage.timeline(level).total for level, n in batches.items())
    return encoded(
        {
            "format": PARTS_FORMAT,
            "model": model.digest,
            "request": contents(pilots.request, "scheme"),
            "goal": pilots.goal,
            "ladder": contents(levels, "runs"),
            "batches": list(batches.items()),
            "path_steps": pilots.runner.path_steps,
            "planned_steps": steps * len(first_stage.plan.sampler.steps),
            **plan_contents(first_stage.plan),
        }
    )


def _answer(model: Model, plan: Stored, runner: Runner) -> tuple[SequentialRun, dict[Level, int]]:
    """Before any run, with each run's number of batches."""
    with _reading(plan, "plan") as stored:
        if stored["model"] != model.digest:
            raise InputError("The plan was made for another model, or other parameters.")
        request, levels = (
            Request(None, **stored["request"]),
            Extrapolation(**stored["ladder"]),
        )
        pilots = Pilots(request, runner, stored["goal"])
        levels = replace(levels, fine=Level(*levels.fine))
        batches = {Level(*level): count for level, count in stored["batches"]}
        return SequentialRun(rebuilt_plan(model, request, stored), pilots, levels), batches


def sample_part(model: Model, plan: Stored, part: int, parts: int, runner: Runner) -> Stored:
    """Run one of so many equal shares of each run, counted from 0."""
    if not 0 <= part < parts:
        raise InputError(f"There is no part {part} among {parts}, which count from 0.")
    (run, batches), runs, before = _answer(model, plan, runner), [], runner.path_steps
    for level, count in batches.items():
        if trajectories := range(*(_BATCH * (count * k // parts) for k in (part, part + 1))):
            key = stream_key(run.pilots.request.seed, f"part {level.step} {level.push}")
            arguments = (runner, run.timeline(level), key, trajectories, run.windows)
            runs.append((level, run.sampler(level).sample(*arguments)))
    about = {"format": PARTS_FORMAT, "plan": _digest(plan), "part": part, "parts": parts}
    return encoded({**about, "path_steps": runner.path_steps - before, "runs": runs})


def merge_parts(model: Model, plan: Stored, parts: Sequence[Stored], runner: Runner) -> Result:
    """From all the parts, in order. It runs the checks, and counts every stage's steps."""
    (run, _), digest = _answer(model, plan, runner), _digest(plan)
    runner.path_steps += plan["path_steps"]
    if not parts:
        raise InputError("There are no parts to merge.")
    for place, part in enumerate(parts):
        with _reading(part, "part") as stored:
            if (stored["plan"], stored["part"], stored["parts"]) != (digest, place, len(parts)):
                raise InputError(
                    "The parts are not all those of this plan, each once and in order."
                )
            runner.path_steps += stored["path_steps"]
            for level, tally in stored["runs"]:
                run.levels = run.levels.with_run(Level(*level), tally)
    return result_of(run, run_checks(run.evidence()))
