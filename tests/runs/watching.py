"""Ways to follow a run from outside: by its stored plan, and by the ensembles that it samples."""

import json
import math

from linresp.engine import Runner
from linresp.estimators import SteadyEstimator
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request


def check_named(result, name):
    (check,) = (check for check in result.checks if check.name == name)
    return check


def through_json(value):
    return json.loads(json.dumps(value, allow_nan=False))


def stored_plan(sde, largest_step=math.inf, **settings):
    return through_json(plan_estimate(sde, read_request(**settings), Runner(), largest_step))


def parts(sde, plan, count):
    return [through_json(sample_part(sde, plan, k, count, Runner())) for k in range(count)]


def in_shards(sde, **settings):
    plan = stored_plan(sde, **settings)
    return merge_parts(sde, plan, parts(sde, plan, 2), Runner())


def intercept(monkeypatch, handler):
    """Each ensemble's tally comes from `handler(sample, timeline)`; `sample(timeline)` is true."""
    original = SteadyEstimator.sample

    def intercepted(estimator, runner, timeline, *more):
        return handler(lambda given: original(estimator, runner, given, *more), timeline)

    monkeypatch.setattr(SteadyEstimator, "sample", intercepted)


def belongs_to(result, timeline, coarser=1):
    """Whether it is that of the result's finest ensemble, or of one so many times coarser."""
    step, steps = result.settings["step"], result.settings["steps"]
    return (timeline.step, timeline.steps * coarser) == (step * coarser, steps)
