"""An estimator that lives wholly in this file joins the library by one entry in the list."""

import json

import numpy as np
import pytest
import sympy as sp
from click.testing import CliRunner

import linresp
from linresp import InputError, Model
from linresp.cli import linresp as commands
from linresp.engine import Runner
from linresp.estimators import ESTIMATORS, SteadyEstimator
from linresp.estimators.chains import direct_terms
from linresp.estimators.interface import Option
from linresp.estimators.scales import natural_pushes
from linresp.inputs import parse_positive
from linresp.methods import build_step
from linresp.reproduction.study.fields import KINDS
from linresp.result import Check
from linresp.runs.parts import merge_parts, plan_estimate, sample_part
from linresp.runs.settings import read_request
from linresp.transforms.perturbation import perturbed

NUDGE = sp.Symbol("nudge", real=True)


class Forward(SteadyEstimator):
    """A one-sided difference, at a push so small that its bias does not matter."""

    name = "forward"
    options = (Option("nudge", parse_positive, with_tolerance=True),)
    is_pathwise = True
    evaluations = 2

    def assemble(self, builder, scheme):
        model = builder.model
        if len(model.forcings) > 1:
            raise InputError("The forward estimator takes one forcing.")
        step = build_step(perturbed(model, dict.fromkeys(model.forcings, NUDGE)), scheme, [])
        builder.add_chain(step, {NUDGE: sp.S.Zero})
        self.at_rest = builder.add_sums(builder.observables)
        pushed = builder.add_chain(step)
        self.pushed = builder.add_sums([pushed(f) for f in builder.observables])
        self.direct = builder.add_sums(direct_terms(model))
        builder.constants[NUDGE] = 0.0

    def totals(self, records, begin):
        sums = records.sums[-1] - records.sums[begin]
        slopes = (sums[self.pushed] - sums[self.at_rest]) / self.extra_values[NUDGE]
        return (slopes + sums[self.direct])[:, None, None]

    def preset(self, conditions):
        (natural,) = natural_pushes(conditions.model, conditions.states, conditions.relaxation_time)
        return self.with_values({NUDGE: conditions.options.get("nudge", 1e-5 * natural)})

    def tuned(self, conditions, trial):
        first = self.preset(conditions)
        shares = [1] if conditions.options else [1, 0.1]
        nudges = (share * first.extra_values[NUDGE] for share in shares)
        return min((trial(self.with_values({NUDGE: n})) for n in nudges), key=lambda t: t.seconds)

    def settings(self):
        return {"nudge": self.extra_values[NUDGE]}

    def checks(self, run):
        nudge = self.extra_values[NUDGE]
        yield Check("nudge", nudge, 0.01, "The nudge is large", run.use(nudge=0.001))


@pytest.fixture(autouse=True)
def listed():
    ESTIMATORS.append(Forward)
    yield
    ESTIMATORS.remove(Forward)


SDE = Model("x", "-x - x^3", "sqrt(2)", {"f": 1}, {"x": "x"})
#: The variance of x, by quadrature.
GRID = np.linspace(-6, 6, 2001)
TRUTH = np.average(GRID**2, weights=np.exp(-(GRID**2) / 2 - GRID**4 / 4))
FIXED = {"step": 0.005, "horizon": 20, "samples": 256, "estimator": "forward"}


def assert_right(result):
    response = result.response()
    assert result.settings["estimator"] == "forward"
    assert abs(response.value - TRUTH) < 4 * response.stderr + (response.error or 1e-3)
    assert "nudge" in {check.name for check in result.checks}
    assert result.warnings == ()


@pytest.mark.parametrize("controls", ["none", "auto"])
def test_with_fixed_settings(controls):
    assert_right(linresp.estimate(SDE, controls=controls, **FIXED))


@pytest.mark.parametrize("controls", ["none", "auto"])
def test_with_a_tolerance(controls):
    assert_right(linresp.estimate(SDE, tolerance=1e-3, estimator="forward", controls=controls))


def test_auto_weighs_it_against_the_others():
    result = linresp.estimate(SDE, tolerance=3e-4, controls="none")
    assert_right(result)
    assert result.settings["choice"].startswith("windowed would take")
    assert "forward would take" in result.settings["choice"]


def test_in_shards():
    request = read_request(tolerance=1e-3, estimator="forward", controls="none", nudge=1e-4)
    plan = json.loads(json.dumps(plan_estimate(SDE, request, Runner())))
    parts = (sample_part(SDE, plan, k, 3, Runner()) for k in range(3))
    result = merge_parts(SDE, plan, parts, Runner())
    assert_right(result)
    assert result.settings["nudge"] == 1e-4


def test_a_config_may_name_it():
    for kind, name in {"estimate": "forward", "sweep": "forward+controls"}.items():
        read, _ = KINDS[kind]["estimator"]
        assert read(name, "estimator") == name
        with pytest.raises(InputError, match="did you mean 'forward"):
            read("forwards", "estimator")


def test_its_option_and_its_check_reach_the_command_line():
    flags = [f"--{name}={value}" for name, value in FIXED.items()]
    printed = CliRunner().invoke(commands, ["estimate", "cosine", *flags, "--nudge", "1", "--json"])
    result = json.loads(printed.stdout)
    assert result["settings"]["nudge"] == 1
    assert "The nudge is large; use --nudge 0.001." in result["warnings"]
    assert CliRunner().invoke(commands, ["estimate", "cosine", "--nudges", "1"]).exit_code == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimator": "windowed", "nudge": 1}, "--nudge needs --estimator forward"),
        ({"window": 1}, "--window needs --estimator windowed, green-kubo, path-kernel or adjoint"),
        ({"weight": "plain"}, "--weight has no use with --estimator forward"),
        ({"nudge": -1}, "--nudge must be positive"),
        ({"nudges": 1}, "--nudges is not an option of any estimator"),
    ],
)
def test_options_are_refused_by_what_it_declares(settings, message):
    with pytest.raises(InputError, match=message):
        linresp.estimate(SDE, **FIXED | settings)
