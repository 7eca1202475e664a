"""An estimate that is planned, sampled in parts and merged, with only JSON in between."""

import json
import weakref
from dataclasses import replace

import numpy as np
import pytest
from support import REFERENCE, gallery, model

from linresp import InputError, Model
from linresp.engine import Runner, stream_key
from linresp.estimators.sampler import KEPT_STATES
from linresp.pilots.context import Pilots, outcome
from linresp.pilots.discretisation import Discretisation, find_step
from linresp.pilots.planning import make_plan
from linresp.pilots.settling import find_steady_state
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request
from linresp.runs.stored_plan import decoded, encoded, plan_contents, rebuilt_plan


def through_json(value):
    return json.loads(json.dumps(value, allow_nan=False))


def parts(subject, plan, count):
    return [through_json(sample_part(subject, plan, k, count, Runner())) for k in range(count)]


@pytest.fixture(scope="module")
def planned():
    cosine = model("cosine")
    plan = through_json(
        plan_estimate(
            cosine, read_request(tolerance=8e-4, estimator="windowed", controls="none"), Runner()
        )
    )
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


def test_only_the_states_that_the_checks_read_are_stored(planned):
    counts = [[tally.states.shape[-1] for _, tally in decoded(p)["runs"]] for p in planned[2]]
    assert (
        np.sum(counts) == KEPT_STATES < np.size(counts) * min(n for _, n in planned[1]["batches"])
    )


def test_the_merge_holds_one_part_at_a_time(planned):
    class Part(dict):
        """A dict that can be watched."""

    cosine, plan, eight = planned
    watched, alive = [], []

    def stream():
        for part in map(Part, eight):
            alive.append(sum(reference() is not None for reference in watched))
            watched.append(weakref.ref(part))
            yield part

    merge_parts(cosine, plan, stream(), Runner())
    assert alive == [0] + [1] * 7


def test_green_kubo_takes_an_array_model_as_the_api_does():
    keys = {"forcings": {"f": {"x[i]": 1}}, "observables": {"m": "sum(x[i] for i in range(20))/20"}}
    sde = Model({"x": 20}, {"x[i]": "-x[i]"}, 1, **keys)
    assert sde.has_arrays
    request = read_request(tolerance=0.1, estimator="green-kubo", controls="none")
    plan = through_json(plan_estimate(sde, request, Runner()))
    response = merge_parts(sde, plan, parts(sde, plan, 2), Runner()).response()
    assert abs(response.value - 1) < response.error + 2 * response.stderr


def test_parts_that_do_not_belong_together_are_refused(planned):
    cosine, plan, eight = planned
    for subject, stored, given, message in [
        (cosine, plan, eight[:-1], "each once"),
        (cosine, plan, [eight[0], *eight[:-1]], "each once"),
        (cosine, plan | {"path_steps": 0}, eight, "of this plan"),
        (model("cosine", a=1), plan, eight, "another model"),
        (cosine, plan | {"format": 4}, eight, "another format"),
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
@np.errstate(all="ignore")
def test_a_stored_plan_gives_back_its_sampler(name, tolerance, estimator):
    subject, request = gallery(name), read_request(tolerance=tolerance, estimator=estimator)
    asked = Pilots(request, Runner(), request.goal)
    start = find_step(Discretisation.of(subject, asked.request), asked)
    plan = outcome(make_plan(outcome(find_steady_state(*start, asked)), asked))
    assert plan.fit is not None
    stored = decoded(through_json(encoded(plan_contents(plan))))
    again = rebuilt_plan(subject, replace(request, scheme=plan.estimator.scheme), stored)
    first, second = (
        p.estimator.sample(Runner(), p.timeline, stream_key(0, ""), 64).estimates.windows.mean
        for p in (plan, again)
    )
    assert np.array_equal(first, second)
