"""Building a step: counting steps, the noise that is drawn, and what is refused."""

import pytest
import sympy as sp
from support import model

from linresp.errors import InputError
from linresp.methods import ROOT_STEP, build_step, count_steps
from linresp.model import Model

x, y, z = sp.symbols("x y z")


def build(drift, diffusion, forcing=None, observable=x):
    forcing = forcing or [0] * (len(drift) - 1) + [1]
    return Model([x, y, z][: len(drift)], drift, diffusion, {"f": forcing}, {"o": observable})


@pytest.mark.parametrize(
    ("duration", "step", "count"),
    [(0.3, 0.1, 3), (0.7, 0.1, 7), (100, 0.008, 12_500), (1, 0.3, 3), (0.2999999, 0.1, 2)],
)
def test_count_of_steps_is_immune_to_rounding(duration, step, count):
    assert count_steps(duration, step) == count


def test_too_many_steps_are_refused():
    with pytest.raises(InputError, match="too many"):
        count_steps(1e10, 1e-10)


@pytest.mark.parametrize(
    ("diffusion", "forcing", "weight", "signs"),
    [
        (1, [1, 1, 1], "taylor", []),
        ([2 + sp.sin(x), 2 + sp.sin(y), 1], [1, 1, 1], "taylor", []),
        ([2 + sp.sin(z), 1, 1], [0, 1, 0], "taylor", ["V2_0"]),
        # A weight needs V where U has a curl, and only there.
        (1, [y, 0, 0], "taylor", ["V1_0"]),
        (1, [y, x, 0], "taylor", []),
        (1, [y, 0, 0], "plain", []),
    ],
)
def test_only_the_needed_signs_are_drawn(diffusion, forcing, weight, signs):
    step = build_step(build([-x, -y, -z], diffusion, forcing), "taylor2", [weight])
    assert [sign.name for sign in step.signs] == signs
    assert len(step.normals) == 3


def test_euler_draws_no_signs():
    assert build_step(model("multiplicative-2d"), "euler").signs == ()
    assert len(build_step(model("multiplicative-2d"), "taylor2").signs) == 1


def test_baoab_score_is_the_shift_of_the_noise_that_imitates_the_forcing():
    # Mass 2, friction 3, and the momentum listed first.
    system = build([-sp.sin(y) - 3 * x, x / 2], [[0.7], [0]], [1, 0])
    step = build_step(system, "baoab")
    (noise,), (weight,) = step.normals, step.weights["score"]
    point = {system.state[0]: 0.4, system.state[1]: 1.1, ROOT_STEP: 0.5, noise: 0.3}
    kick = 0.7 * sp.sqrt((1 - sp.exp(-1.5)) / 6)
    halfway = 0.4 - sp.sin(1.1) / 8
    after = sp.exp(-0.75) * halfway + kick * 0.3
    position = 1.1 + (halfway + after) / 16
    found = [float(expression.xreplace(point)) for expression in (*step.update, weight.increment)]
    expected = [after - sp.sin(position) / 8, position, (1 - sp.exp(-0.75)) / (3 * kick) * 0.3]
    assert found == pytest.approx([float(value) for value in expected])


@pytest.mark.parametrize(
    ("name", "scheme", "weight", "cause"),
    [
        ("multiplicative-2d", "taylor2", "modified", "--weight taylor"),
        ("multiplicative-2d", "taylor2", "modified-uncorrected", "--weight taylor"),
        ("langevin", "taylor2", "modified", "--weight taylor"),
        ("additive-2d", "platen2", "modified", "one variable"),
        ("cosine", "baoab", "score", "baoab scheme needs"),
        ("additive-2d", "baoab", "score", "baoab scheme needs"),
        ("cosine", "euler", "score", "no weight 'score'"),
        ("cosine", "milstein", "plain", "Unknown scheme"),
    ],
)
def test_refuses_a_method_that_does_not_fit_the_model(name, scheme, weight, cause):
    with pytest.raises(InputError, match=cause):
        build_step(model(name), scheme, [weight])


@pytest.mark.parametrize(
    ("drift", "noise", "forcing", "cause"),
    [
        ([y + 1, -x - y], 1, None, "multiple of one momentum"),
        ([y**3, -x - y], 1, None, "multiple of one momentum"),
        ([y, -x - y**3], 1, None, "not a force of the positions"),
        ([y, -x + y], 1, None, "no friction"),
        ([y, -x - y], 2 + sp.sin(x), None, "not one constant term"),
        ([y, -x - y], 1, [0, y], "depends on a momentum"),
        ([y, -x - y], 1, [1, 0], "range"),
    ],
)
def test_baoab_refuses_other_dynamics(drift, noise, forcing, cause):
    with pytest.raises(InputError, match=cause):
        build_step(build(drift, [[0], [noise]], forcing), "baoab")


ROUGH = {
    "drift": {"drift": [-sp.sign(x)], "diffusion": 1},
    "diffusion": {"drift": [-x], "diffusion": 1 + sp.Abs(x)},
    "forcing": {"drift": [-x], "diffusion": 1, "forcing": [sp.Heaviside(x)]},
    "observable": {"drift": [-x], "diffusion": 1, "observable": sp.Heaviside(x)},
}


@pytest.mark.parametrize(
    ("rough", "scheme", "weight"),
    [
        ("drift", "taylor2", "plain"),
        ("drift", "platen2", "modified"),
        ("diffusion", "taylor2", "plain"),
        ("diffusion", "euler", "taylor"),
        ("forcing", "taylor2", "taylor"),
        ("observable", "taylor2", "modified"),
    ],
)
def test_refuses_to_differentiate_a_jump_or_a_kink(rough, scheme, weight):
    system = build(**ROUGH[rough])
    with pytest.raises(InputError, match="not smooth"):
        build_step(system, scheme, [weight])
    assert len(build_step(system, "euler").update) == 1
