import numpy as np
import pytest

from linresp import Model
from linresp.properties.smoothness import jumps, outgrows_the_box


def asked(text, moved=None, *, arrays=False):
    state, drift = ({"x": "N"}, {"x": "-x"}) if arrays else (["x", "y"], ["-x", "-y"])
    model = Model(
        state, drift, 1, {"f": drift}, {"o": text}, sizes={"N": 1000},
        parameters={"a": 0.5, "off": 0}, initial={"x": 0.3},
    )  # fmt: skip
    symbols = dict(zip(model.parameters, model.parameter_values, strict=True))
    return jumps(model.domain, model.observables["o"], symbols.get(moved))


CONTINUOUS = [
    "where(x > a, 4*(x - a), 0)",
    "(x > a)*x + (x <= a)*a",
    "x*sign(x)",
    "where(x > 0, sqrt(x), 0)",
    "where(abs(x) < a, a^2 - x^2, 0)",
    "where(x < 0, 0, where(x < 1, 3*x^2 - 2*x^3, 1))",
    "where(x^2 + y^2 < 1, 1, where(sqrt(x^2 + y^2) < 2, 2 - sqrt(x^2 + y^2), 0))",
    "where(x > 1e-9, (x - 1e-9)*exp(-x/1e-9), 0)",
    "where(x > 1e6, x - 1e6, 0)*(1 + abs(y))",
    "where(x < 1.122462, 24/x^7 - 48/x^13, 0)",
    "where(sin(x) > 0, sin(x), 0)",
    "where(x > y, x, y)",
    "(x > 0 and y > 0)*x*y",
    "wrap(x, 2)^2",
    "sin(2*pi*mod(x, 1))",
    "floor(x) + mod(x, 1)",
    "off*(x > 1)",
    "(x^2 > -1)*x",
    "x/(1 + abs(x))",
    "min(x, a)/x",
    "1/abs(x)",
    "where(a > 1, x, y)",
]
JUMPING = [
    "x > 1e5",
    "1e9*x + (x > 1)",
    "where(x < 1.12, 24/x^7 - 48/x^13, 0)",
    "(x^2 > 1)*(x - 1)",
    "where((x - 1)*(x - 50) > 0, x - 1, 0)",
    "(x > 0)*y",
    "floor(x) == 50",
    "wrap(x, 2)",
    "x/abs(x)",
    "x/max(x, -x)",
    "atan(1/x)",
    "atan2(y, x)",
]
#: No point that is tried shows these jumps.
HIDDEN = [
    "(x > 0)*max(0.01 - abs(y - 50), 0)",
    "(x > 0)*exp(-1e6*(y - 50)^2)",
    "abs(x - 50) < 1e-3",
    "(x + y > 0)*max(0.01 - abs(x - y - 50), 0)",
    "sin(x)/sqrt(1 - cos(x))",
]


@pytest.mark.parametrize("text", CONTINUOUS)
def test_a_switch_whose_branches_agree_is_continuous(text):
    assert asked(text).is_no


@pytest.mark.parametrize("text", JUMPING)
def test_a_jump_is_found(text):
    assert asked(text).is_yes


@pytest.mark.parametrize("text", HIDDEN)
def test_a_jump_that_is_not_seen_is_not_denied(text):
    assert not asked(text).is_no


@pytest.mark.parametrize(
    ("term", "holds"),
    [
        ("(i > 4)*(x[i] > 1)*x[i]", True),
        ("(i == 737)*(x[i] > 1)", True),
        ("(i < 1000*a)*(x[i] > 40)", True),
        ("where(x[i] > 1, x[i] - 1 - (i == 737), 0)", True),
        ("x[i]/abs(x[i])", True),
        ("(i > 1000*a)*x[i]", False),
        ("(i > 2000*a)*(x[i] > 1)", False),
        ("where(x[i] > a*i, x[i] - a*i, 0)", False),
        ("where(i > 0, (x[i] > x[i-1])*(x[i] - x[i-1])^2, 0)", False),
    ],
)
def test_a_loop_is_asked_at_every_index(term, holds):
    assert asked(f"sum({term} for i in range(N))", arrays=True).holds is holds


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("x > a", True),
        ("(x - a)/abs(x - a)", True),
        ("a*(x > 1)", False),
        ("(x > 1) + where(x > a, x - a, 0)", False),
        ("x/(a + x)", False),
        ("(x - a)/hypot(x - a, y)", False),
    ],
)
def test_only_the_jumps_that_a_parameter_moves_count_for_it(text, holds):
    assert asked(text, "a").holds is holds


def fluid(pair, box):
    return Model(
        sizes={"N": 27},
        state={"q": ["N", 3]},
        parameters={"d": 1, "L": box},
        let={
            "r2[i, j]": "sum(wrap(q[i, a] - q[j, a], L)^2 for a in range(3))",
            "V": f"sum({pair.replace('r2', 'r2[i, j]')} for i in range(N) for j in range(i))",
        },
        periodic={"q": "L"},
        drift={"q[i, a]": "-diff(V, q[i, a])"},
        diffusion=1,
        initial={"q": "lattice"},
        forcings={"diameter": {"parameter": "d"}},
        observables={"energy": "V"},
    )


@pytest.mark.parametrize(
    "pair",
    [
        "where(r2 < 2^(1/3)*d^2, 4*(d^2/r2)^6 - 4*(d^2/r2)^3 + 1, 0)",
        "where(sqrt(r2) < d, (1 - sqrt(r2)/d)^2, 0)",
        pytest.param(
            "where(r2 < (d*(1 + (i + j)/400))^2, (d*(1 + (i + j)/400) - sqrt(r2))^2, 0)",
            marks=pytest.mark.slow,
        ),
        "max(d - sqrt(r2), 0)^2",
    ],
)
def test_a_force_that_ends_at_its_cutoff_jumps_only_in_a_box_that_is_too_small(pair):
    for box in (300, 1.9):
        model = fluid(pair, box)
        (force,) = model.drift
        assert not model.moves_a_jump
        assert jumps(model.domain, force).holds is (box < 2)
        assert outgrows_the_box(model.domain, force) is (box < 2)


def test_rays_that_have_lost_their_digits_show_no_jump():
    model = fluid("where(r2 < (2^(1/6)*d)^2, 4*d^12/r2^6 - 4*d^6/r2^3 + 1, 0)", 4)
    for box in (3.3, 4, 5.5, 7, 12, 40):
        assert not model.with_parameters(L=box).moves_a_jump


def test_a_cutoff_where_the_force_is_not_zero_is_a_jump_that_moves():
    model = fluid("where(r2 < 2*d^2, 4/r2^6 - 4/r2^3, 0)", 4)
    assert model.variations["diameter"].moved_jump == "moves a jump in the drift"
    assert not outgrows_the_box(model.domain, model.drift[0])


@pytest.mark.parametrize("count", [30, 100])
@pytest.mark.parametrize("kink", [0, 1])
def test_one_pair_that_jumps_is_found_among_many_diameters(count, kink):
    """Each pair is a case of its own. Those of 30 particles are all tried, a bundle at a time."""
    diameters = np.random.default_rng(0).uniform(0.9, 1.1, count).tolist()
    fluid = Model(
        sizes={"N": count},
        state={"q": "N"},
        parameters={"d": diameters, "c": [0] * (count - 2) + [kink, kink]},
        let={
            "s[i, j]": "1 - (q[i] - q[j])^2/(d[i] + d[j])",
            "pair[i, j]": "where(s[i, j] > 0, s[i, j]^2 + c[i]*c[j]*s[i, j], 0)",
            "V": "sum(pair[i, j] for i in range(N) for j in range(i))",
        },
        drift={"q[i]": "-diff(V, q[i]) - q[i]"},
        diffusion=1,
        forcings={"f": {"q": 1}},
        observables={"o": "q[0]"},
    )
    assert jumps(fluid.domain, fluid.drift[0]).holds is bool(kink)
