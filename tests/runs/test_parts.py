"""An estimate that is planned, sampled in parts and merged, with only JSON in between."""

import weakref

import numpy as np
import pytest
from runs.watching import in_shards, parts, stored_plan
from support import ANSWERS, REFERENCE, gallery, model

from linresp import InputError, Model
from linresp.engine import Runner
from linresp.estimators.sampler import KEPT_STATES
from linresp.runs.parts import merge_parts


@pytest.fixture(scope="module")
def planned():
    cosine = model("cosine")
    plan = stored_plan(cosine, tolerance=8e-4, estimator="windowed", controls="none")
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
    counts = [[tally["states"]["shape"][-1] for _, tally in p["runs"]] for p in planned[2]]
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
    response = in_shards(sde, tolerance=0.1, estimator="green-kubo", controls="none").response()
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
        pytest.param("mobility", 1e-4, "finite-difference", marks=pytest.mark.slow),
        pytest.param("birth-death", 1e-3, "path-kernel", marks=pytest.mark.slow),
        ("inertial-trap", 1e-3, None),
    ],
)
def test_a_stored_plan_gives_back_its_sampler(name, tolerance, estimator):
    """With any other controls or constants, the planned trajectories would be far too few."""
    result = in_shards(gallery(name), tolerance=tolerance, estimator=estimator)
    assert result.settings["controls"] > 0
    assert result.warnings == ()
    for key, exact in ANSWERS[name]["exact"].items():
        response = result.response(*key.split("|"))
        assert response.error <= tolerance
        assert abs(response.value - exact) <= response.error + 2 * response.stderr + 1e-6
