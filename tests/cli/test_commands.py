import json
import signal
import subprocess
import sys
from contextlib import nullcontext

import pytest
from support import MODELS, REFERENCE

import linresp
from linresp import progress
from linresp.cli import main

COSINE = str(MODELS / "cosine.yaml")
SMALL = ["--step", "0.01", "--horizon", "10", "--samples", "1000"]
#: Spares the trials of other estimators, which are long when the tolerance is tight.
ONE = ["--estimator", "windowed"]


@pytest.fixture
def call(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_SECONDS", 1000)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["linresp", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return (stop.value.code or 0, *capsys.readouterr())

    return run


def test_json_follows_the_contract(call):
    status, out, err = call("estimate", COSINE, *SMALL, "--json")
    printed = json.loads(out)
    (response,) = printed["responses"]
    assert (status, err, printed["warnings"], printed["path_steps"]) == (0, "", [], 10**6)
    assert (response["observable"], response["forcing"]) == ("drift", "tilt")
    assert response["stderr"] ** 2 == pytest.approx(response["variance"] / 1000)
    expected = {"scheme": "taylor2", "weight": "taylor", "estimator": "clr", "steps": 1000}
    assert expected.items() <= printed["settings"].items()
    assert printed == linresp.estimate(COSINE, step=0.01, horizon=10, samples=1000).to_dict()


def test_ordinary_spellings_give_the_same_result(call, tmp_path):
    odd = tmp_path / "mon modèle.yaml"
    odd.write_text((MODELS / "cosine.yaml").read_text().replace("0.5", "3"), encoding="utf-16")
    spelt = ["--step", "1/100", "--horizon", "1e1", "--samples", "1_000", "--set", "a=1/2"]
    assert call("estimate", odd, *spelt) == call("estimate", COSINE, *SMALL)


def test_names_do_not_reach_the_kernel(call, tmp_path):
    path = tmp_path / "names.yaml"
    path.write_text(
        "state: [h]\nperiodic: {h: 1}\nparameters: {lambda: 0.5}\ndiffusion: sqrt(2)\n"
        "drift: [2*π*lambda*sin(2*π*h)]\nforcings: {no: [1]}\n"
        "observables: {'$\\bad{ %s': 2*π*lambda*sin(2*π*h)}\n",
        encoding="utf-8",
    )
    ours, clean = (
        json.loads(call("estimate", m, *SMALL, "--json", "--plot", tmp_path / "a.png")[1])
        for m in (path, COSINE)
    )
    labels = {"observable": "$\\bad{ %s", "forcing": "no"}
    assert ours["responses"] == [clean["responses"][0] | labels]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_reference_gives_values_without_error_bars(call):
    exact = ["--step", "0.01", "--horizon", "10", "--scheme", "euler"]
    at_ten = REFERENCE["cosine"]["uniform_start_step_0.01"]["T=10"]["euler/plain"]
    for options, expected in (([], REFERENCE["cosine"]["response"]), (exact, at_ten)):
        (response,) = json.loads(call("reference", COSINE, *options, "--json")[1])["responses"]
        assert response["value"] == pytest.approx(expected, abs=1e-7)
        assert "stderr" not in response


def test_warnings_go_to_standard_error_and_into_the_json(call):
    status, out, err = call("estimate", COSINE, *SMALL, "--step", "0.05", "--json")
    (warning,) = json.loads(out)["warnings"]
    assert (status, err) == (0, f"Warning: {warning}\n")


def test_a_tolerance_announces_its_cost_and_splits_its_error(call):
    status, out, err = call("estimate", COSINE, "--tolerance", "1e-2")
    assert status == 0
    assert "Predicted cost" in err
    assert all(part in out for part in ("= step", "+ truncation", "+ sampling"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--step", "0"], "--step"),
        (["--step", "-1e-3"], "--step"),
        (["--step", "nan"], "--step"),
        (["--step", "0,01"], "comma"),
        (["--step", "1e-300"], "too many"),
        (["--horizon", "0.001"], "shorter than one step"),
        (["--samples", "1"], "--samples"),
        (["--samples", "2.5"], "whole number"),
        (["--samples", "1e30"], "--samples"),
        (["--seed", "-1"], "--seed"),
        (["--threads", "0"], "--threads"),
        (["--burn-in", "-1"], "--burn-in"),
        (["--scheme", "eular"], "euler"),
        (["--weight", "score"], "no weight 'score'"),
        (["--scheme", "baoab"], "baoab scheme needs"),
        (["--precision", "half"], "--precision"),
        (["--window", "1"], "needs --estimator windowed"),
        (["--estimator", "windowed", "--window", "1e-3"], "shorter than one step"),
        (["--estimator", "windowed", "--window", "1e9"], "longer than"),
        (["--estimator", "green-kubo", "--weight", "plain"], "no use"),
        (["--tolerance", "1e-3"], "cannot be given with --tolerance"),
        (["--estimator", "auto"], "needs a tolerance"),
        (["--damping", "1"], "needs --estimator path-kernel"),
        (["--estimator", "path-kernel", "--damping", "-1"], "negative"),
        (["--estimator", "path-kernel", "--damping", "500"], "use --damping 50."),
        (["--controls", "auto"], "use --estimator windowed"),
        (["--controls", "some"], "auto, none"),
        (["--relative-tolerance", "0.1"], "cannot be given with --relative-tolerance"),
        (["--set", "b=1"], "'b'"),
        (["--set", "a=1e40", "--precision", "single"], "too large for single precision"),
        (["--plot", "no-such-folder/a.png"], "no-such-folder"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(call, options, message):
    status, out, err = call("estimate", COSINE, *SMALL, *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["estimate", COSINE, "--step", "0.1"], "--horizon and --samples"),
        (["estimate", "absent.yaml", *SMALL], "absent.yaml"),
        (["estimate", MODELS / "multiplicative-2d.yaml", *SMALL, "--weight", "modified"], "taylor"),
        (["estimate", COSINE, "--tolerance", "1e-12", "--controls", "none", *ONE], "loosen it"),
        (["estimate", COSINE, "--tolerance", "1e-17", *ONE], "below what rounding allows"),
        (["estimate", COSINE, "--relative-tolerance", "2"], "between"),
        (["estimate", COSINE, "--tolerance", "1", "--estimator", "clr"], "--estimator auto"),
        (["estimate", COSINE, "--tolerance", "1e-200"], "between"),
        (["reference", COSINE, "--horizon", "1"], "needs --step"),
        (["reference", MODELS / "rotors-64.yaml"], "64"),
        (["reference", COSINE, "--plot", "a.png"], "nothing to draw"),
        (["example", "cosin"], "cosine"),
        (["estimate", COSINE, "--stepp", "1"], "--step"),
    ],
)
def test_other_refusals(call, arguments, message):
    status, _, err = call(*arguments)
    assert status == 2
    assert message in err


def test_verbose_prints_each_check_and_the_json_holds_them(call):
    checks = json.loads(call("estimate", COSINE, *SMALL, "--step", "0.05", "--json")[1])["checks"]
    (failed,) = (check for check in checks if not check["passed"])
    assert (failed["name"], failed["remedy"][:10]) == ("step", "use --step")
    assert all((c["statistic"] <= c["limit"]) == c["passed"] for c in checks)
    out = call("estimate", COSINE, *SMALL, "--step", "0.05", "--verbose")[1]
    assert (out.count("FAILED"), out.count("passed")) == (1, len(checks) - 1)


def test_a_long_run_names_its_stage_without_a_terminal(call, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_SECONDS", 0)
    monkeypatch.setattr(progress, "_LATER_SECONDS", 0.001)
    err = call("estimate", COSINE, *SMALL, "--samples", "1e5")[2]
    assert "s: sampling." in err


def test_a_failed_run_has_status_1(call):
    status, out, err = call("estimate", MODELS / "double-well.yaml", *SMALL, "--step", "0.5")
    assert (status, out) == (1, "")
    assert "diverged" in err


def test_example_prints_the_bundled_file(call):
    assert call("example", "cosine")[1] == (MODELS / "cosine.yaml").read_text()
    described = dict(line.split(maxsplit=1) for line in call("example")[1].splitlines())
    assert set(described) == {path.stem for path in MODELS.glob("*.yaml")}
    assert described["langevin"].startswith("Underdamped motion")


def test_an_example_is_run_by_name_unless_a_file_has_it(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert call("estimate", "cosine", *SMALL) == call("estimate", COSINE, *SMALL)
    (tmp_path / "cosine").write_text((MODELS / "washboard.yaml").read_text())
    assert "response of force" in call("estimate", "cosine", *SMALL)[1]


def test_reference_draws_a_profile(call, tmp_path):
    (tmp_path / "m.yaml").write_text(
        "state: {x: 2}\ndrift: {x: -x}\ndiffusion: 1\nforcings: {f: {x: 1}}\n"
        "observables: {'x[i]': 'x[i]'}"
    )
    assert call("reference", tmp_path / "m.yaml", "--plot", tmp_path / "a.svg")[0] == 0
    assert "Response of x[i] to f" in (tmp_path / "a.svg").read_text()


def test_a_sweep_prints_writes_and_draws_what_estimate_gives(call, tmp_path):
    files = ["--output", tmp_path / "a.csv", "--plot", tmp_path / "a.svg"]
    status, out, err = call("sweep", "cosine", "--over", "a=0.25:0.5:2", *SMALL, *files, "--json")
    printed, alone = json.loads(out), json.loads(call("estimate", COSINE, *SMALL, "--json")[1])
    assert (status, printed["format"], printed["over"]) == (0, 1, ["a"])
    assert printed["rows"][1]["value"] == alone["responses"][0]["value"]
    assert err == "Point 1 of 2: a = 0.25.\nPoint 2 of 2: a = 0.5.\n"
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 3
    assert "Response of drift to tilt" in (tmp_path / "a.svg").read_text()


def test_a_sweep_fails_only_if_all_its_points_do(call):
    status, out, err = call("sweep", "double-well", *SMALL, "--over", "a=1,1e4", "--verbose")
    assert status == 0
    assert out.splitlines()[2].split() == ["10000", "position", "tilt"]
    assert "checks at a = 1:" in out
    assert "Warning: At (a = 10000): No value: " in err
    assert call("sweep", "double-well", *SMALL, "--over", "a=1e4")[0] == 1
    assert call("sweep", COSINE, *SMALL, "--over", "a=1,2", "--scheme", "baoab")[0] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "Say what to vary"),
        (["--over", "a"], "NAME=VALUE"),
        (["--over", "a=1", "--over", "a=2"], "twice"),
        (["--over", "a=1", "--set", "a=2"], "twice"),
    ],
)
def test_a_bad_sweep_gets_one_line_and_status_2(call, options, message):
    status, out, err = call("sweep", COSINE, *SMALL, *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_ctrl_c_prints_the_finished_points_of_a_sweep(call, monkeypatch):
    def interrupt(done):
        raise KeyboardInterrupt

    monkeypatch.setattr("linresp.sweeps.progress_bar", lambda *_: nullcontext(interrupt))
    status, out, _ = call("sweep", COSINE, *SMALL, "--over", "a=0.5,1")
    assert (status, len(out.splitlines())) == (130, 2)


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "linresp", *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.split("|")[-1].strip() for line in lines}


def test_start_up_imports_only_what_it_needs():
    assert not {"numpy", "sympy"} & imported_by("estimate", "--help")
    assert not {"scipy", "pandas", "matplotlib", "snakemake"} & imported_by(
        "estimate", COSINE, *SMALL
    )


def test_ctrl_c_ends_a_run_that_would_take_days():
    command = [
        sys.executable,
        "-m",
        "linresp",
        "estimate",
        COSINE,
        "--tolerance",
        "1e-6",
        "--controls",
        "none",
        "--solver",
        "none",
        *ONE,
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any("Predicted cost" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(timeout=60) == 130
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()


def test_the_function_reference_survives_importing_its_namesake():
    import linresp.reference.stationary

    assert callable(linresp.reference)
    assert all(callable(getattr(linresp, name)) for name in linresp.__all__)
