"""A large system under BAOAB may start at a bold step, and must give that up when it fails."""

from dataclasses import replace

import numpy as np
import pytest
from runs.watching import belongs_to, in_shards, intercept
from support import model

import linresp
from linresp import Model
from linresp.pilots.planning import tolerable_rate

#: Of `lj-mobility`, from LAMMPS.
MOBILITY = 0.1184
#: The coarser of the answer's two steps times the fastest rate: as a rule, and at most.
USUAL_RATE, BOLD_RATE = 0.45, 0.85
RESTART = "starting again"


def oscillators(force="-9*q[i]", push=1, count=64):
    """Their frequency is 3. Linear functions of them are smooth enough for any step tried."""
    return Model(
        sizes={"N": count},
        state={"q": "N", "p": "N"},
        drift={"q[i]": "p[i]", "p[i]": f"{force} - p[i]/2"},
        diffusion={"p": 1},
        forcings={"f": {"p[i]": push}},
        observables={"centre": "sum(q[i] for i in range(N))/N"},
    )


def answer(sde, tolerance=0.02, **settings):
    return linresp.estimate(sde, tolerance=tolerance, controls="none", progress=True, **settings)


def rate(result):
    """Of the oscillators."""
    return 3 * 2 * result.settings["step"]


@pytest.mark.slow
def test_the_answer_gives_up_a_step_that_blows_up_and_keeps_its_push(monkeypatch, capsys):
    """A liquid that has blown up in its box stays finite."""
    liquid = model("lj-mobility")
    sound = answer(liquid)

    def blow_up(sample, timeline):
        is_bold = belongs_to(sound, timeline, coarser=2)
        return sample(replace(timeline, step=0.04) if is_bold else timeline)

    intercept(monkeypatch, blow_up)
    result = answer(liquid)
    assert result.settings["step"] == sound.settings["step"] / 2
    assert result.settings["epsilon"] == sound.settings["epsilon"]
    assert result.response().value == pytest.approx(MOBILITY, abs=0.02)
    assert result.warnings == ()
    assert RESTART not in capsys.readouterr().err


@pytest.mark.usefixtures("always_costly")
def test_a_bold_step_that_fails_its_check_is_halved_without_new_pilots(monkeypatch, capsys):
    sde = oscillators("-9*q[i] - q[i]^3/10")
    sound = answer(sde)

    def stiffen(sample, timeline):
        tally = sample(timeline)
        return replace(tally, states=20 * tally.states) if belongs_to(sound, timeline) else tally

    intercept(monkeypatch, stiffen)
    result = answer(sde)
    assert result.settings["step"] == sound.settings["step"] / 2
    assert result.warnings == ()
    assert RESTART not in capsys.readouterr().err


@pytest.mark.parametrize("allowed", [0.002, 0.005, 0.01, 0.02, 0.5])
def test_what_the_extrapolation_leaves_at_the_tolerable_rate_is_within_the_tolerance(allowed):
    """Verlet's scheme has an oscillator's variance too large by 1/(1 − x²/4)."""
    x = tolerable_rate(np.array([allowed]), np.array([1.0]))
    coarse, fine = 1 / (1 - (x / np.array([2, 4])) ** 2)
    assert abs(fine + (fine - coarse) / 3 - 1) < 0.7 * allowed


@pytest.mark.usefixtures("always_costly")
@pytest.mark.parametrize(("tolerance", "expected"), [(0.02, BOLD_RATE), (1e-5, USUAL_RATE)])
def test_a_tight_tolerance_takes_the_usual_step(tolerance, expected):
    assert rate(answer(oscillators(), tolerance)) == pytest.approx(expected, rel=0.15)


@pytest.mark.usefixtures("always_costly")
@pytest.mark.parametrize("largest", [np.inf, 0.7 / 3])
def test_shards_take_the_usual_step_whatever_they_are_allowed(largest):
    result = in_shards(oscillators(), largest_step=largest, tolerance=0.02, controls="none")
    assert rate(result) == pytest.approx(USUAL_RATE, rel=0.15)


@pytest.mark.usefixtures("always_costly")
def test_a_first_order_answer_gets_none_of_the_wider_step():
    assert rate(answer(oscillators(push="sign(q[i])"))) < 0.3


@pytest.mark.usefixtures("always_costly")
@pytest.mark.parametrize(
    ("keys", "scheme"),
    [
        pytest.param({"force": "-9*q[i] - sign(q[i])/100"}, None, marks=pytest.mark.slow),
        ({}, "heun"),
        ({"count": 2}, None),
    ],
    ids=["a jump", "no symmetry", "small"],
)
def test_only_large_models_with_smooth_forces_and_a_symmetric_scheme_get_it(keys, scheme):
    assert rate(answer(oscillators(**keys), scheme=scheme)) < 1.15 * USUAL_RATE


@pytest.mark.slow
@pytest.mark.usefixtures("always_costly")
@pytest.mark.parametrize("is_real", [False, True])
def test_the_first_restart_only_gives_up_the_wider_step(monkeypatch, capsys, is_real):
    """A collision that the wider step got wrong looks like a narrow feature, but does not recur."""
    sde = oscillators("-9*q[i] + 100*exp(-(q[i] - 20)^2/0.002)")
    sound = answer(sde, 0.05, estimator="windowed")

    def visit_the_feature(sample, timeline):
        tally = sample(timeline)
        if not (is_real or belongs_to(sound, timeline)):
            return tally
        peaks = np.zeros((1 + sde.dimension, 1))
        peaks[:2, 0] = 1e9, 20
        return replace(tally, peaks=peaks)

    intercept(monkeypatch, visit_the_feature)
    result = answer(sde, 0.05, estimator="windowed")
    assert (result.settings["step"] < sound.settings["step"] / 10) == is_real
    assert capsys.readouterr().err.count(RESTART) == 1 + is_real
    assert result.warnings == ()


@pytest.mark.slow
def test_a_liquids_error_bar_is_as_wide_as_the_scatter_between_seeds():
    """Rounds that stop on a small error must not make it too small. The limit is 3 errors."""
    seeds = 60
    results = [
        linresp.estimate(model("lj-mobility"), tolerance=0.005, seed=s) for s in range(seeds)
    ]
    values, errors = np.transpose([(r.response().value, r.response().stderr) for r in results])
    ratio = np.sqrt(np.sum(((values - values.mean()) / errors) ** 2) / (seeds - 1))
    met, warned = np.sum(np.abs(values - MOBILITY) < 0.005), sum(bool(r.warnings) for r in results)
    print(f"mean {values.mean():.4f}, scatter over error {ratio:.2f}, {met} met, {warned} warned")
    assert ratio < 1 + 3 / np.sqrt(2 * seeds)
    assert met >= 0.9 * seeds
    assert warned <= 1
