"""`linresp.sweep`: its grid, its rows, and what it does when something fails."""

import numpy as np
import pandas as pd
import pytest

import linresp
from linresp import AccuracyWarning, InputError, Model, sweeps

FIXED = {"step": 0.02, "horizon": 20, "samples": 128, "scheme": "euler"}
FIELDS = ["observable", "forcing", "value", "stderr", "error", "mean", "warnings"]


def spring(label="x", **more):
    parameters = {"k": 1, "mean": 0, "T": [1, 2]}
    drift, noise = "mean - k*x", "sqrt(T[0] + T[1])"
    return Model("x", drift, noise, {"push": 1}, {label: "x"}, parameters=parameters, **more)


def test_each_row_of_a_grid_is_the_estimate_at_its_point():
    table = linresp.sweep(spring(), {"k": "1:1.3:4", "T[0]": np.array([1, 3])}, seed=5, **FIXED)
    assert list(table) == ["k", "T[0]", *FIELDS]
    assert table[["k", "T[0]"]].to_numpy()[:3].tolist() == [[1, 1], [1, 3], [1.1, 1]]
    alone = linresp.estimate(spring().with_parameters({"k": 1.3, "T[0]": 3}), seed=5, **FIXED)
    last, expected = table.iloc[-1], alone.response()
    assert [last[k] for k in FIELDS[2:4]] == [expected.value, expected.stderr]
    assert table["error"].isna().all()


def test_the_mean_is_filled_in_and_a_parameter_may_have_its_name():
    table = linresp.sweep(spring(), {"mean": [0, 3]}, estimator="windowed", **FIXED)
    # The variance is 3/2 and the correlation time 1.
    stderr = (3 / (FIXED["horizon"] * FIXED["samples"])) ** 0.5
    assert list(table["mean"]) == pytest.approx(list(table["mean (swept)"]), abs=4 * stderr)


def test_sizes_profiles_and_derived_values_have_rows(tmp_path):
    keys = {"sizes": {"N": 1}, "derived": {"twice": "2*response(x[0], push)"}}
    sites = Model({"x": "N"}, {"x": "-x"}, 1, {"push": {"x": 1}}, {"x[i]": "x[i]"}, **keys)
    table = linresp.sweep(sites, {"N": "1,2"}, plot=tmp_path / "a.svg", **FIXED)
    assert list(table["observable"]) == ["x[0]", "twice", "x[0]", "x[1]", "twice"]
    assert table["N"].dtype == int
    assert "Response of x[1] to push" in (tmp_path / "a.svg").read_text()
    with pytest.raises(InputError, match="--over N must be a whole number"):
        linresp.sweep(sites, {"N": "1:2:3"}, **FIXED)


def test_a_point_that_fails_keeps_its_row_and_the_file_holds_no_formula(tmp_path):
    over, files = {"T[0]": [-9, 1], "k": [-1e3, 1]}, {"plot": tmp_path / "a.svg"}
    with pytest.warns(AccuracyWarning, match="No value|horizon"):
        table = linresp.sweep(spring("=1+1"), over, output=tmp_path / "a.csv", **files, **FIXED)
    assert list(table["value"].isna()) == [True, True, True, False]
    assert "diffusion" in table["warnings"][0] and "diverged" in table["warnings"][2]
    stored = pd.read_csv(tmp_path / "a.csv")
    assert (set(stored["observable"]), set(stored["format"])) == ({"'=1+1"}, {1})
    pd.testing.assert_series_equal(stored["value"], table["value"], rtol=1e-14)


def test_ctrl_c_loses_no_finished_row(tmp_path, monkeypatch):
    def run(model, *settings, estimate=sweeps.run_estimate):
        if model.parameters["k"] == 3:
            assert list(pd.read_csv(tmp_path / "a.csv")["k"]) == [1, 2]
            raise KeyboardInterrupt
        return estimate(model, *settings)

    monkeypatch.setattr(sweeps, "run_estimate", run)
    with pytest.raises(KeyboardInterrupt) as stop:
        linresp.sweep(spring(), {"k": range(1, 5)}, output=tmp_path / "a.csv", **FIXED)
    assert list(stop.value.rows["k"]) == [1, 2]


@pytest.mark.parametrize(
    "given", ["0:pi:3", "[0, pi/2, 2^2*atan(1)]", (k * np.pi / 2 for k in range(3))]
)
def test_values_as_people_write_them(given):
    table = linresp.sweep(spring(), {"mean": given}, **FIXED)
    assert list(table["mean (swept)"]) == pytest.approx([0, np.pi / 2, np.pi])


@pytest.mark.filterwarnings("error::linresp.AccuracyWarning")
def test_a_warned_point_is_marked_and_as_an_error_loses_no_row(tmp_path):
    with pytest.raises(AccuracyWarning) as stop:
        linresp.sweep(spring(), {"k": [0.01, 2]}, plot=tmp_path / "a.svg", **FIXED)
    assert list(stop.value.rows["warnings"] != "") == [True, False]
    assert "value (warned)" in (tmp_path / "a.svg").read_text()


def test_a_long_profile_leaves_room_for_the_scalars(monkeypatch):
    drawn = []
    monkeypatch.setattr("linresp.plotting.responses.save_panels", lambda p, _: drawn.extend(p))
    observables = {"x[i]": "x[i]", "total": "x[0] + x[1]"}
    sites = Model({"x": 2}, {"x": "-k*x"}, 1, {"push": {"x": 1}}, observables, None, {"k": 1})
    linresp.sweep(sites, {"k": [1, 2]}, plot="unused.svg", **FIXED)
    assert drawn[0].title == "Response of total to push"


def test_earlier_work_stays_until_a_point_has_a_value(tmp_path):
    (output := tmp_path / "a.csv").write_text("earlier")
    linresp.sweep(spring(), {"k": [1, 2]}, output=output, **FIXED | {"scheme": "baoab"})
    assert output.read_text() == "earlier"
    linresp.sweep(spring(), {"T[0]": [-9, 1, 2]}, output=output, **FIXED)
    assert list(pd.read_csv(output)["value"].isna()) == [True, False, False]


def test_data_files_are_read_once_and_never_replaced(tmp_path):
    (data := tmp_path / "T.csv").write_text("1\n2\n")
    changes = {"T": {"file": data}}
    points = sweeps.Sweep(spring(), {"k": 1}, changes)
    for own in (points, sweeps.Sweep(spring().with_parameters(changes), {"k": 1}, {})):
        with pytest.raises(InputError, match="replace the data of parameter 'T'"):
            own.run(False, data, **FIXED)
    data.write_text("5\n6\n")
    points.run(False, **FIXED)
    expected = linresp.estimate(spring(), **FIXED).response()
    assert points.to_dataframe()["value"].item() == expected.value


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": ["k"]}, "Say what to vary"),
        ({"over": {"kk": [1, 2]}}, "did you mean 'k'"),
        ({"over": {"T[2]": 1}}, "index"),
        ({"over": {"T": [1, 2]}}, "T"),
        ({"over": {"k": []}}, "not 0"),
        ({"over": {"k": "1,,2"}}, "--over k is empty"),
        ({"over": {"k": [1, np.nan]}}, "finite"),
        ({"over": {"k": "1:2"}}, "START:STOP:COUNT"),
        ({"over": {"k": "1:1:3"}}, "START:STOP:COUNT"),
        ({"over": {"k": "1,2*T"}}, "unknown symbol 'T'"),
        ({"over": {"k": "1:2:0.1"}}, "count in --over k must be a whole"),
        ({"over": {"k": "1:2:1000", "mean": "1:2:1000"}}, "not 1,000,000"),
        ({"threads": 0}, "--threads"),
        ({"tolerence": 1}, "--tolerence is not an option"),
        ({"plot": "absent/a.png"}, "does not exist"),
        ({"output": "absent/a.csv"}, "does not exist"),
        ({"output": "model.yaml"}, "must end in .csv"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(sweeps, "run_estimate")
    with pytest.raises(InputError, match=message):
        linresp.sweep(spring(), **{"over": {"k": 1}, "output": "a.csv"} | FIXED | arguments)
    assert not list(tmp_path.iterdir())
