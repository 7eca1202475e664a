"""Each remedy is followed exactly as it is printed."""

import re

import pytest
from support import gallery, model

import linresp
from linresp import InputError, Model, RunError

COSINE = {"step": 0.01, "horizon": 20, "samples": 500}


def line(drift, observable="x", diffusion="sqrt(2)", forcing=(1,), **more):
    return Model(["x"], [drift], diffusion, {"f": forcing}, {"theta": observable}, **more)


def alternatives(text):
    """The options of each 'use --a 1 --b 2' in a message."""
    groups = re.findall(r"(?:use|or) ((?:--[a-z-]+ [\w+-]+(?:\.\d[\w+-]*)? ?)+)", text)
    assert groups, text
    pairs = (re.findall(r"--([a-z-]+) (\S+)", group) for group in groups)
    return [{flag.replace("-", "_"): value for flag, value in pair} for pair in pairs]


def failed(result):
    return {check.name: check for check in result.checks if not check.passed}


WINDOWED, DIFFERENCE = ({"estimator": name} for name in ("windowed", "finite-difference"))
WARNED = [
    ("samples", model("cosine"), {"samples": 5}),
    ("variation", line("-x", "x > 4.5"), {"step": 0.1, "horizon": 10, "samples": 200}),
    ("step", model("cosine"), {"step": 0.05}),
    ("step", line("-50*x"), {"step": 0.02}),
    ("narrow-feature", gallery("binding-site"), {"step": 0.1, "horizon": 100}),
    ("state-rounding", line("1e5 - x", initial=[1e5]), {"precision": "single"}),
    ("observable-rounding", line("-x", "exp(x/1e5)"), {"precision": "single"}),
    ("horizon", model("double-well"), {"step": 0.005, "horizon": 5}),
    ("horizon", model("cosine"), {"horizon": 0.02}),
    ("drift", line("-x", initial=[1000]), {"step": 0.02, "horizon": 12}),
    ("window", model("cosine"), WINDOWED | {"window": 0.04}),
    ("plateau", model("cosine"), WINDOWED | {"window": 0.02}),
    ("transient", line("-x"), DIFFERENCE | {"burn_in": 0}),
    ("damping", model("cosine"), {"estimator": "path-kernel", "damping": 0}),
    ("push-rounding", model("cosine"), DIFFERENCE | {"epsilon": 1e-14}),
    ("push-rounding", model("cosine"), DIFFERENCE | {"epsilon": 1e-6, "precision": "single"}),
    ("linearity", model("cosine"), DIFFERENCE | {"epsilon": 3}),
]


@pytest.mark.parametrize(("name", "sde", "settings"), WARNED, ids=[row[0] for row in WARNED])
def test_a_warnings_remedy_removes_it(name, sde, settings):
    check = failed(linresp.estimate(sde, **COSINE | settings))[name]
    for options in alternatives(check.remedy):
        assert name not in failed(linresp.estimate(sde, **COSINE | settings | options))


def test_too_little_damping_with_a_tolerance():
    settings = {"tolerance": 5e-3, "estimator": "path-kernel", "controls": "none"}
    check = failed(linresp.estimate(model("cosine"), damping=0, **settings))["damping"]
    (options,) = alternatives(check.remedy)
    assert linresp.estimate(model("cosine"), **settings | options).warnings == ()


@pytest.mark.parametrize(
    "settings", [COSINE | {"samples": 1e5}, {"tolerance": 1e-3, "controls": "none"}]
)
def test_a_run_cut_short_says_what_would_do(settings, clock_of_steps):
    settings = settings | {"max_seconds": 0.5, "threads": 1}
    (check,) = failed(linresp.estimate(model("cosine"), **settings)).values()
    for options in alternatives(check.remedy):
        assert linresp.estimate(model("cosine"), **settings | options).warnings == ()


HEATED = line("-x", "x^2", "sqrt(2*T)", {"parameter": "T"}, parameters={"T": 1})
REFUSED = [
    (HEATED, {}),
    (HEATED, {"estimator": "green-kubo"}),
    (gallery("active-ou"), {}),
    (gallery("dry-friction"), {}),
    (gallery("dry-friction"), {"estimator": "path-kernel", "scheme": "euler"}),
    (line("-x", "x > 0"), {"estimator": "path-kernel"}),
    (model("washboard"), {"estimator": "green-kubo"}),
    (model("multiplicative-2d"), {"weight": "modified"}),
    (model("cosine"), {"scheme": "baoab"}),
    (model("additive-2d"), {"scheme": "platen2"}),
    (model("cosine"), {"estimator": "auto"}),
    (model("cosine"), {"controls": "auto"}),
    (model("cosine"), {"estimator": "path-kernel", "damping": 1000}),
    (model("cosine"), WINDOWED | {"controls": "auto", "precision": "single"}),
]
REFUSED = [(sde, COSINE | settings) for sde, settings in REFUSED] + [
    (HEATED, {"tolerance": 0.05} | WINDOWED),
    (model("cosine"), {"tolerance": 0.01, "estimator": "clr"}),
    (model("cosine"), {"tolerance": 1e-17}),
    (gallery("polar-angle"), {"tolerance": 0.02, "estimator": "path-kernel"}),
]


@pytest.mark.parametrize(("sde", "settings"), REFUSED)
def test_a_refusals_remedy_gives_a_result(sde, settings):
    with pytest.raises(InputError) as refusal:
        linresp.estimate(sde, **settings)
    for options in alternatives(str(refusal.value)):
        assert linresp.estimate(sde, **settings | options).responses


def test_a_pole_that_fixed_settings_cannot_take():
    with pytest.raises(RunError, match=r"pole.*--tolerance"):
        linresp.estimate(
            line("1 - x", diffusion="sqrt(x)", initial=1),
            step=0.3,
            horizon=50,
            samples=500,
            scheme="euler",
        )
    sde = line("1 - x", diffusion="sqrt(x)", initial=1)
    assert linresp.estimate(sde, tolerance=0.05).warnings == ()


def test_too_little_time_for_any_value():
    with pytest.raises(RunError, match="leave out --max-seconds"):
        linresp.estimate(model("cosine"), tolerance=0.01, max_seconds=1e-9)
    assert linresp.estimate(model("cosine"), tolerance=0.01).warnings == ()


@pytest.mark.parametrize(
    ("total", "expected"),
    [pytest.param(True, 0.6238604, marks=pytest.mark.slow), (False, -0.3761396)],
)
def test_saying_what_the_total_is(total, expected):
    def mobility(**more):
        keys = {"parameters": {"f": 0}, "periodic": {"x": "2*pi"}}
        return line("f - sin(x)", "f - sin(x)", forcing={"parameter": "f", **more}, **keys)

    runs = [
        linresp.reference,
        lambda sde: linresp.estimate(sde, tolerance=1e-3),
        lambda sde: linresp.estimate(sde, step=0.05, horizon=20, burn_in=5, samples=20_000),
        lambda sde: linresp.estimate(sde, step=0.05, horizon=99, samples=500, **DIFFERENCE),
    ]
    for run in runs:
        (warning,), said = run(mobility()).warnings, run(mobility(total=total))
        stated = float(re.search(r"its mean is ([\d.]+);", warning)[1])
        allowed = 4 * (said.response().stderr or 0) + 1e-3
        assert f"'total: {str(total).lower()}'" in warning
        assert abs(stated - 0.6238604) < allowed
        assert abs(said.response().value - expected) < allowed
        assert said.warnings == ()


def test_a_start_that_absorbs():
    with pytest.raises(InputError, match=r"vanish at the start, x = 0.*set 'initial'"):
        linresp.estimate(gallery("absorbing-start"), tolerance=0.05)
    assert "start" in failed(linresp.estimate(gallery("absorbing-start"), **COSINE))
    assert linresp.estimate(gallery("logistic"), tolerance=0.05).warnings == ()


def test_a_boundary_that_is_reached():
    def rate(noise):
        return line("0.1*(0.042 - x)", diffusion=noise, forcing=["x"], initial=0.02)

    with pytest.raises(RunError, match=r"reaches the boundary x = 0.*sqrt\(max\(x, 0\)\)"):
        linresp.estimate(rate("0.3*sqrt(x)"), tolerance=0.1)
    assert linresp.estimate(rate("0.3*sqrt(max(x, 0))"), tolerance=0.1).responses


@pytest.mark.parametrize(
    "sizes", [{"tolerance": 0.1}, {"step": 0.01, "horizon": 20, "samples": 128}]
)
@pytest.mark.parametrize(
    "drift", ["0.1*(1 - x) - 0.2*x", "0.05*(1 - x) - 2*x", "2*(1 - x) - 0.05*x"]
)
def test_either_boundary_of_an_interval_is_named(drift, sizes):
    subject = line(drift, diffusion="sqrt(x*(1 - x))", forcing=["1 - x"], initial=0.5)
    with pytest.raises(RunError, match=r"reaches the boundary x\*\(1 - x\) = 0"):
        linresp.estimate(subject, **sizes)


def test_an_observable_at_a_guarded_boundary():
    def run(observable, **sizes):
        subject = line(
            "0.2 - x", observable, diffusion="sqrt(2*max(x, 0))", forcing=["x"], initial=1
        )
        return linresp.estimate(subject, **sizes)

    with pytest.raises(RunError, match="reaches the boundary x = 0"):
        run("sqrt(x)", tolerance=0.1)
    sizes = {"scheme": "euler", "estimator": "finite-difference", "step": 0.01, "horizon": 20}
    assert "boundary" in failed(run("max(x, 0)^0.1", samples=256, **sizes))
    assert "boundary" not in failed(run("sqrt(max(x, 0))", samples=256, **sizes))


def test_an_angle_that_was_left_on_the_line():
    def free(**more):
        return line("0", "sin(x) + x" if not more else "sin(x)", **more)

    with pytest.raises(RunError, match=r"x is still spreading.*list it under 'periodic'"):
        linresp.estimate(free(), tolerance=0.1)
    assert linresp.estimate(free(periodic={"x": "2*pi"}), tolerance=0.1).warnings == ()


@pytest.mark.solvers
def test_a_basin_out_of_reach():
    result = linresp.estimate(gallery("deep-wells"), tolerance=0.02, solver="none")
    assert "`linresp reference`" in failed(result)["basins"].remedy
    assert linresp.reference(gallery("deep-wells")).response().value == pytest.approx(0.977553)
