"""A pilot of a large model records its states a few at a time."""

import numpy as np
import pytest

from linresp import Model
from linresp.checks import ensemble
from linresp.engine import Kernel, Runner
from linresp.estimators.sampler import PlainSampler
from linresp.methods import SCHEMES

RECORDS = (0, 3, 4, 9, 11, 20, 22, 30, 31)


@pytest.mark.parametrize("room", [1, 3, 4])
def test_a_series_in_parts_is_the_whole_one(room, monkeypatch):
    # With next to no noise, the parts follow the whole run's path. Its force peaks on the way.
    model = Model(
        state=["x"],
        drift={"x": "1 + exp(-(x - 1)^2)"},
        diffusion=1e-12,
        initial={"x": 0},
        forcings={"push": {"x": 1}},
        observables={"place": "x"},
    )
    sampler = PlainSampler(model, SCHEMES["euler"], "double")
    pilot = ensemble.Ensemble(sampler, ensemble.Probes(model), 8)
    whole = pilot.series(Runner(1), 0.05, RECORDS, 1, kept=(0, 3, 4, -1))
    assert whole.steepest == pytest.approx(1, abs=0.1)

    lengths, keys, run = [], set(), Kernel.run

    def watched(kernel, constants, schedule, key, *others):
        lengths.append(len(schedule.records))
        keys.add(key)
        return run(kernel, constants, schedule, key, *others)

    monkeypatch.setattr(Kernel, "run", watched)
    numbers = room * sampler.kernel.batch * sampler.kernel.program.size
    monkeypatch.setattr(ensemble, "_RECORDED_NUMBERS", numbers)
    parts = pilot.series(Runner(1), 0.05, RECORDS, 1, kept=(0, 3, 4, -1))
    assert max(lengths) == room + 1
    assert len(keys) == len(lengths)
    for name in ("values", "late", "states", "peaks", "steepest"):
        np.testing.assert_allclose(getattr(parts, name), getattr(whole, name), 1e-9, 1e-9)
