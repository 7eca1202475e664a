"""An estimate that is planned, sampled in parts and merged, with only JSON in between."""

import json

import numpy as np
import pytest
from support import REFERENCE, gallery, model

from linresp import InputError
from linresp.engine import Runner, stream_key
from linresp.estimators.request import Request
from linresp.pilots.context import Pilots
from linresp.pilots.discretisation import Discretisation
from linresp.pilots.goal import Goal
from linresp.pilots.planning import make_plan
from linresp.pilots.step import find_step
from linresp.runs.encoding import decoded, encoded
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.stored_plan import plan_contents, rebuilt_plan


def pilots(tolerance, estimator=None, controls=True):
    request = Request(None, None, estimator, 0, "double", False, controls)
    return Pilots(request, Runner(), Goal(tolerance))


def through_json(value):
    return json.loads(json.dumps(value, allow_nan=False))


def parts(subject, plan, count):
    return [through_json(sample_part(subject, plan, k, count, Runner())) for k in range(count)]


@pytest.fixture(scope="module")
def planned():
    cosine = model("cosine")
    plan = through_json(plan_estimate(cosine, pilots(8e-4, "windowed", controls=False)))
    return cosine, plan, parts(cosine, plan, 8)


def test_one_part_and_eight_give_the_same_answer(planned):
    cosine, plan, eight = planned
    whole, split = (merge_parts(cosine, plan, p, Runner()) for p in (parts(cosine, plan, 1), eight))
    for field in ("value", "stderr", "error", "mean"):
        ours, theirs = (getattr(result.response(), field) for result in (split, whole))
        assert ours == pytest.approx(theirs, rel=1e-9)
    assert (split.settings, split.path_steps) == (whole.settings, whole.path_steps)
    assert split.response().value == pytest.approx(REFERENCE["cosine"]["response"], abs=8e-4)
    assert not split.warnings
    assert {"tolerance", "step", "tails"} <= {check.name for check in split.checks}
    assert sum(part["path_steps"] for part in eight) == plan["planned_steps"]
    assert plan["path_steps"] < 0.15 * plan["planned_steps"]


def test_parts_that_do_not_belong_together_are_refused(planned):
    cosine, plan, eight = planned
    for subject, stored, given, message in [
        (cosine, plan, eight[:-1], "each once"),
        (cosine, plan, [eight[0], *eight[:-1]], "each once"),
        (cosine, plan | {"path_steps": 0}, eight, "of this plan"),
        (model("cosine", a=1), plan, eight, "another model"),
        (cosine, plan | {"format": 2}, eight, "another format"),
        (cosine, plan | {"goal": {"is": "os.system"}}, eight, "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            merge_parts(subject, stored, given, Runner())


@pytest.mark.parametrize(
    ("name", "tolerance", "estimator"),
    [
        ("mobility", 1e-4, "finite-difference"),
        ("birth-death", 1e-3, "path-kernel"),
        ("inertial-trap", 1e-3, None),
    ],
)
def test_a_stored_plan_gives_back_its_sampler(name, tolerance, estimator):
    subject, asked = gallery(name), pilots(tolerance, estimator)
    plan = make_plan(*find_step(Discretisation.of(subject, asked.request), asked), asked)
    assert plan.fit is not None
    again = rebuilt_plan(
        subject, asked.request, decoded(through_json(encoded(plan_contents(plan))))
    )
    first, second = (
        p.sampler.sample(Runner(), p.timeline, stream_key(0, ""), 64).estimates.windows.mean
        for p in (plan, again)
    )
    assert np.array_equal(first, second)
