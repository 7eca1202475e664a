"""`interp`: in NumPy, in the kernel, under derivatives, in the properties and in the solvers."""

import pickle
import re

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import trapezoid

import linresp
from linresp import InputError, Model
from linresp.engine import Kernel, Program, Schedule, Variable, compiler
from linresp.engine.codegen import LaneLayout, generate
from linresp.expressions.adjoint import gradient
from linresp.expressions.arrays import like, size_of, summed
from linresp.expressions.differential import substitution

AT = np.array([-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2])
FORCE = np.array([4, 1.9, 0.2, -0.6, 0.1, 0.8, -0.1, -2.2, -5])
RANDOM = np.random.default_rng(0)


def scalar(drift="interp(x, at, force)", varied=None, parameters=(), **keys):
    given = {
        "state": "x",
        "diffusion": "sqrt(2)",
        "forcings": {"f": {"parameter": varied} if varied else 1},
        "observables": {"x": "x"},
    }
    parameters = {"at": AT, "force": FORCE, **dict(parameters)}
    return Model(drift=drift, parameters=parameters, **given | keys)


def chain(drift, size=20, varied="force", **keys):
    given = {"state": {"x": "N"}, "sizes": {"N": size}, "observables": {"x": "x[0]"}}
    return scalar({"x[i]": drift}, varied, **given | keys)


def program_of(model, sums):
    given = [like(x, f"given{i}") for i, x in enumerate(model.state)]
    return Program(
        tuple(map(Variable, model.state, model.state, given)), tuple(sums), inputs=tuple(given)
    )


def in_kernel(model, sums, points, precision="double"):
    kernel = Kernel(program_of(model, sums), precision, expected=model.parameter_values)
    constants, count = kernel.constants(model.parameter_values), points.shape[1]
    return kernel.run(constants, Schedule((1,)), (0, 0), range(count), inputs=points).sums[0]


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    "xs",
    [
        np.array([-1.0, 2.0]),
        np.linspace(-3, 5, 100_000),
        np.linspace(0, 1, 50).round(2),
        np.geomspace(1e-3, 1e3, 1000),
        np.sort(RANDOM.normal(size=37)),
    ],
    ids=["two", "even", "rounded", "geometric", "random"],
)
def test_the_value_and_the_slope_are_numpys_everywhere(xs, precision):
    xs = xs.astype(np.float32).astype(float)
    ys = np.random.default_rng(1).normal(size=len(xs))
    observables = {"slope": "diff(interp(x, at, force), x)"}
    model = scalar(parameters={"at": xs, "force": ys}, observables=observables)
    knots = xs[:: len(xs) // 500 + 1].astype(np.float32)
    far = [np.nan, np.inf, -np.inf, 1e30, -1e30, xs[-1]]
    x = np.r_[knots, np.nextafter(knots, np.float32(-np.inf)), (knots[1:] + knots[:-1]) / 2, far]
    x = x.astype(np.float32).astype(float)
    slopes = np.r_[0, np.diff(ys) / np.diff(xs), 0][np.searchsorted(xs, x, side="right")]
    expected = np.array([np.interp(x, xs, ys), np.where(np.isnan(x), x, slopes)])
    both = [model.drift[0], model.observables["slope"]]
    np.testing.assert_array_equal(model.evaluate(both, x[None]), expected)
    close = 1e-14 if precision == "double" else 2e-6
    np.testing.assert_allclose(in_kernel(model, both, x[None], precision), expected, close, close)


@pytest.mark.parametrize(
    ("xs", "gathers"), [(np.linspace(0, 1, 5000), 4), (np.geomspace(1, 1e6, 1000), 14)]
)
def test_even_points_need_no_search_and_others_a_bisection(xs, gathers):
    model = scalar(parameters={"at": xs, "force": -xs})
    text = generate(program_of(model, model.drift), LaneLayout(8, 8, 64)).text
    assert len(re.findall(r"call .*masked\.gather", text)) == gathers
    if "x86" in compiler.host_target().machine().triple:
        assert "gather" in compiler.assembly(text, compiler.Target("skylake-avx512", ""))


@pytest.mark.parametrize(("peak", "is_continuous"), [(0.4, True), (1, False)])
def test_a_comparison_may_turn_on_one_narrow_peak_of_a_table(peak, is_continuous):
    tables = {"at": [0, 50, 50.0001, 50.0002], "force": [0, 0, peak, 0]}
    model = scalar("-x", parameters=tables, observables={"high": "interp(x, at, force) > 0.5"})
    assert model.is_continuous(model.observables["high"]) == is_continuous


def test_a_pair_force_goes_by_a_list_and_is_continuous_if_it_ends_at_zero():
    def fluid(last):
        square = "wrap(x[i] - x[j], 200)^2"
        return chain(
            f"sum(where({square} < 4, interp({square}, r, f)*wrap(x[i] - x[j], 200), 0)"
            " for j in range(N) if j != i)",
            200,
            "f[1]",
            parameters={"r": [0, 1, 2.5, 4], "f": [3, 1, -0.5, last]},
            periodic={"x": 200},
            observables={"wave": "cos(pi*x[0]/100)"},
        )

    model = fluid(0)
    assert model.is_continuous(model.drift[0]) and not model.is_smooth(model.drift[0])
    assert not (cut := fluid(0.1)).is_continuous(cut.drift[0])
    points = np.random.default_rng(1).uniform(0, 200, (200, 2))
    gaps = (points[:, None] - points + 100) % 200 - 100
    expected = (np.interp(gaps**2, [0, 1, 2.5, 4], [3, 1, -0.5, 0]) * gaps).sum(axis=1)
    assert Kernel(program_of(model, model.drift), expected=model.parameter_values).listing
    assert in_kernel(model, model.drift, points) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    "build",
    [
        lambda: scalar("sin(interp(x + interp(x, at, force)/9, at, force))", "force"),
        lambda: scalar("diff(x*interp(x, at, force), x) + force[2]", "force"),
        lambda: scalar("where(x > 0, interp(log(x), at, force), -x)", "force", initial=1),
        lambda: chain("interp(x[i], at, force)", 3),
        lambda: chain("interp(x[i], at, force)*x[0] + interp(i/9, at, force)"),
        lambda: chain(
            "-diff(V, x[i])",
            let={"V": "sum(interp(x[i] - x[j], at, force) for i in range(N) for j in range(i))"},
        ),
    ],
    ids=["nested", "slope", "guarded", "written out", "entrywise", "pairs"],
)
def test_the_gradient_in_a_whole_table_has_the_derivative_in_each_entry(build):
    model = build()
    variation, single = model.variations["f"], model.entry_by_entry()
    total = sum(
        summed(f * sp.cos(x), shape)
        for f, x, shape in zip(variation.drift, model.state, model.shapes, strict=True)
    )
    found = gradient(substitution({variation.parameter: sp.S.Zero})(total), variation.direction)
    points = np.random.default_rng(1).uniform(-2.5, 2.5, (model.dimension, 16))
    expected = [
        (single.evaluate_field(field, points) * np.cos(points)).sum(axis=0)
        for field in single.forcings.values()
    ]
    assert size_of(found) == len(expected) == 9
    assert model.evaluate([found], points) == pytest.approx(np.array(expected), abs=1e-10)
    assert in_kernel(model, [found], points) == pytest.approx(np.array(expected), abs=1e-10)


def test_a_parameter_moves_the_values_that_are_written_in_it():
    tables = {"a": 2, "L": 4, "at": [0, "L/4", "L"], "force": [1, "a^2", "-a"]}
    model, x = scalar(varied="a", parameters=tables), np.linspace(-1, 5, 25)
    found = model.evaluate([*model.drift, *model.forcings["f"]], x[None])
    assert found[0] == pytest.approx(np.interp(x, [0, 1, 4], [1, 4, -2]))
    assert found[1] == pytest.approx(np.interp(x, [0, 1, 4], [0, 4, -1]))
    moved = pickle.loads(pickle.dumps(model)).moved("f", 1)
    assert moved.evaluate(moved.drift, x[None])[0] == pytest.approx(
        np.interp(x, [0, 1, 4], [1, 9, -3])
    )
    assert model.with_parameters(L=5).digest != model.digest


def test_it_is_continuous_but_not_smooth_and_its_slope_jumps():
    model = scalar(observables={"slope": "diff(interp(x, at, force), x)"})
    assert model.is_continuous(model.drift[0]) and not model.is_smooth(model.drift[0])
    assert not model.is_continuous(model.observables["slope"])
    assert not scalar("interp(x - a, at, force)", "a", {"a": 0}).moves_a_jump
    assert not scalar("diff(interp(x, at, force), x)", "force").moves_a_jump
    assert scalar("diff(interp(x - a, at, force), x)", "a", {"a": 0}).moves_a_jump
    assert scalar("-x + (interp(x, at, force) > 0.5)", "force[5]").moves_a_jump


def test_a_constant_may_be_read_from_a_table_but_not_varied_at_a_kink():
    model = scalar("k - x", "T", {"T": 0.7, "k": "interp(T, at, force)"})
    assert model.is_smooth(model.drift[0])
    assert linresp.reference(model).responses[0].value == pytest.approx(-1.8)
    with pytest.raises(InputError, match="no derivative exists"):
        model.with_parameters(T=0.5)


def test_an_angle_needs_mod_and_jumps_unless_the_ends_agree():
    keys = {"periodic": {"x": 4}, "observables": {"wave": "sin(pi*x/2)"}}
    with pytest.raises(InputError, match=re.escape("write mod(x, 4)")):
        scalar(**keys)
    model = scalar("interp(mod(x, 4) - 2, at, force)", **keys)
    assert not model.is_continuous(model.drift[0])
    closed = model.with_parameters({"force[8]": 4})
    assert closed.is_continuous(closed.drift[0])


def test_a_positive_table_is_a_noise_that_a_force_can_be_divided_by():
    model = chain("-x[i]", diffusion="interp(x, at, force)", forcings={"f": {"x": 1}})
    with pytest.raises(InputError, match="may vanish"):
        model.solve_noise(model.forcings["f"], "f")
    assert model.with_parameters(force=FORCE + 6).solve_noise(model.forcings["f"], "f")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"parameters": {"at": AT[::-1]}}, r"increase, but at\[0\] is 2 and at\[1\] is 1.5"),
        ({"parameters": {"at": np.maximum(AT, -1.5)}}, r"at\[0\] is -1.5 and at\[1\] is -1.5"),
        ({"parameters": {"at": AT[1:]}}, "'at' has 8 entries, and 'force' has 9"),
        ({"parameters": {"at": [1], "force": [1]}}, "two or more entries.* 'at' has 1 entry"),
        ({"parameters": {"force": np.eye(9)}}, "'force' has 9 × 9 entries"),
        ({"parameters": {"at": 1}}, "gives interp 'at', but it takes the names of two lists"),
        ({"drift": "interp(x, [0, 1], force)"}, r"gives interp '\[0, 1\]'"),
        ({"drift": "interp(x, at)"}, "gives interp 1 table"),
        ({"drift": "interp(x, at, force"}, r"lacks a '\)'"),
        ({"varied": "at"}, "'at', which a forcing cannot vary"),
        ({"varied": "at[3]"}, "'at', which a forcing cannot vary"),
        ({"varied": "L", "parameters": {"L": 3, "at": [*AT[:8], "L"]}}, "cannot vary"),
        (
            {
                "drift": "diff(interp(x, at, force), L)",
                "parameters": {"L": 3, "at": [*AT[:8], "L"]},
            },
            "moves the points",
        ),
    ],
)
def test_faulty_tables_are_refused_by_name(keys, cause):
    with pytest.raises(InputError, match=cause):
        scalar(**keys)


def test_the_word_is_not_reserved_and_sympy_and_files_give_the_same(tmp_path):
    assert scalar("interp - x", parameters={"interp": 2}).drift[0].is_Add
    assert scalar(sp.Function("interp")(*sp.symbols("x at force"))).digest == scalar().digest
    path = tmp_path / "measured.csv"
    np.savetxt(path, np.c_[AT, FORCE], delimiter=",", header="x,F", comments="")
    columns = {"at": {"file": path, "column": "x"}, "force": {"file": path, "column": "F"}}
    assert scalar(parameters=columns).digest == scalar().digest
    with pytest.raises(InputError, match="has 2 columns of numbers, but the model reads a list"):
        scalar(parameters=columns | {"force": {"file": path}})


@pytest.mark.parametrize("count", [9, 1000])
@pytest.mark.parametrize("is_potential", [False, True])
def test_the_quadrature_resolves_every_kink(count, is_potential):
    xs = np.linspace(-2, 2, count)
    ys = np.interp(xs, AT, FORCE) + np.random.default_rng(1).normal(size=count) / 3
    drift = "diff(interp(x, at, force), x)" if is_potential else "interp(x, at, force)"
    model = scalar(f"{drift} - x", parameters={"at": xs, "force": ys})
    x = np.linspace(-10, 10, 5 * 8 * 999 * 20 + 1)
    curve = np.interp(x, xs, ys)
    work = curve if is_potential else np.cumsum(curve) * (x[1] - x[0]) - curve * (x[1] - x[0]) / 2
    density = np.exp(work - x**2 / 2)
    mass, first, second = (trapezoid(density * x**n, x) for n in range(3))
    (response,) = linresp.reference(model).responses
    assert response.value == pytest.approx(second / mass - (first / mass) ** 2, rel=1e-6)
    assert response.error < 1e-8


def test_a_varied_potential_with_a_point_at_zero():
    tables = {"at": [-1, 0, 1], "force": [1, 0, 2]}
    model = scalar("-diff(interp(x, at, force), x)", "force", tables, reflecting={"x": [-1, 1]})
    # The covariances of x with each point's hat function, under the Gibbs law.
    expected = [0.123886, -0.032780, -0.091106]
    assert linresp.reference(model).gradient().value == pytest.approx(expected, abs=1e-6)


def test_the_response_to_each_measured_value_adds_up_to_that_to_a_uniform_pull():
    model = scalar(forcings={"pull": 1, "force": {"parameter": "force"}})
    pull, *entries = (r.value for r in linresp.reference(model.entry_by_entry()).responses)
    assert sum(entries) == pytest.approx(pull, abs=1e-10)
    assert (pull, entries[4]) == pytest.approx((1.041066, 0.2175106), abs=1e-6)


@pytest.mark.slow
def test_the_solver_in_two_variables_follows_the_kinks():
    keys = {"state": ["x", "y"], "forcings": {"pull": [1, 0]}, "observables": {"y": "y"}}
    (response,) = linresp.reference(scalar(["interp(x, at, force)", "x - y"], **keys)).responses
    assert response.value == pytest.approx(1.041066, abs=1e-6)
