"""Reading a run's config, and planning its jobs."""

import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml
from support import ROOT

from linresp import InputError
from linresp.estimators import named_estimators, steady_estimators
from linresp.methods import SCHEMES
from linresp.reproduction.study import fields
from linresp.reproduction.study.config import load_config, packed, read_overrides
from linresp.reproduction.study.plan import JobGraph

CLEAN = "experiments: [bias]\nbias:\n  steps: [0.001]\n  samples: 1000000\n"
PAPER = ROOT / "config" / "paper.yaml"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "my config é.yaml").write_bytes(text.encode(encoding))
        return load_config(ROOT, [tmp_path / "my config é.yaml"])

    return read


def plan(**overrides):
    return JobGraph(ROOT, load_config(ROOT, [], overrides))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("experiments: bias\nbias: {steps: 1e-3, samples: 1e6}", "utf-8"),
        ("experiments: bias\nbias: {steps: ['1/1000'], samples: 1_000_000}", "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (f"# réglé\n{CLEAN}", "latin-1"),
    ],
)
def test_spellings_give_the_same_settings(read, text, encoding):
    assert read(text, encoding) == read(CLEAN)


def test_command_line_values_are_read_like_those_in_files(read, tmp_path):
    clean = read(CLEAN)
    overrides = {"experiments": "bias", "bias": {"steps": ["1e-3"], "samples": "1e6"}, "seed": 0.0}
    assert load_config(ROOT, [], overrides) == clean
    assert load_config(ROOT, [], {"file": str(tmp_path / "my config é.yaml")}) == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sede: 1", "config é.yaml.*'sede'; did you mean 'seed'"),
        ("bais: {samples: 10}", "did you mean 'bias'"),
        ("bias: {sample: 10}", "did you mean 'samples'"),
        ("seed: 1\nseed: 2", "repeats line 1"),
        ("bias: 3", "must hold 'key: value' pairs"),
        ("bias: {samples: 2.5}", "config é.yaml.*'bias.samples' must be a whole number"),
        ("bias: {steps: [0.01, 1e-2]}", "lists 0.01 twice"),
        ("bias: {steps: [0,01]}", "ambiguous"),
        ("bias: {steps: .nan}", "finite"),
        ("bias: {steps: []}", "needs 1 to"),
        ("bias: {horizons: 0.01}", "shorter than one step"),
        ("bias: {horizons: [1, 2]}", "takes one horizon"),
        ("bias: {methods: taylor2/modifed}", "did you mean 'modified'"),
        ("experiments: [varianse]", "did you mean 'variance'"),
        ("experiments: a\na: {kind: bias}", "'a.model' is missing"),
        ("friction: {values: [0, 1]}", "must be positive"),
        ("experiments: a\na: {kind: estimate, model: cosine}", "needs 'tolerance' or"),
        ("barrier: {parameter: ''}", "both 'parameter' and 'values'"),
        ("barrier: {relative_tolerance: 5}", "between 1e-100 and 1,"),
        ("barrier: {estimator: clr}", "barrier.estimator"),
        ("bias: {deliberate_bias: horizn}", "did you mean 'horizon'"),
        ("tilt: {deliberate_bias: samples}", "tilt.deliberate_bias"),
        ("barrier: {deliberate_bias: step}", "deliberate_bias"),
        ("format: 2", "upgrade"),
        ("run: ../elsewhere", "cannot name a folder"),
        ("run: paper", "is kept for config/paper.yaml"),
        ("run: Paper", "is kept for config/paper.yaml"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("name", ["2024_01_15", "007", "1e3", "1.50", "True", "nan"])
def test_a_name_on_the_command_line_stays_as_typed(name):
    entries = [f"run={name}", f"tilt={{response_label: {name}}}", "tilt={samples: 1_000}"]
    config = load_config(ROOT, [], read_overrides(entries))
    tilt = config["experiments"]["tilt"]
    assert (config["run"], tilt["response_label"], tilt["samples"]) == (name, name, 1000)


def test_the_command_line_refuses_a_repeated_key_as_a_file_does():
    with pytest.raises(InputError, match=r"--config bias.*repeats"):
        read_overrides(["bias={samples: 10, samples: 20}"])


def test_a_cluster_job_gets_the_command_line_unchanged():
    utils = pytest.importorskip("snakemake_interface_executor_plugins.utils")
    entries = ["run=007", r"tilt={response_label: '$x \mu'}"]
    passed = entries
    for _ in ("sbatch", "srun"):
        command = f"printf '%s\\n' {utils.format_cli_arg('--config', packed(passed))}"
        passed = subprocess.check_output(command, shell=True, text=True).splitlines()[1:]
    assert read_overrides(passed) == read_overrides(entries)


@pytest.mark.parametrize(
    ("entries", "advice"),
    [
        (["step=0.01"], "bias={steps: 0.01}"),
        (["experiments=tilt", "step=0.01"], "tilt={step: 0.01}"),
        (["experiments=tilt", "parameters={a: 2}"], "tilt={parameters: {a: 2}}"),
    ],
)
def test_a_misplaced_key_is_shown_a_spelling_that_works(entries, advice):
    with pytest.raises(InputError) as refusal:
        load_config(ROOT, [], read_overrides(entries))
    assert str(refusal.value).endswith(f"--config '{advice}'")
    load_config(ROOT, [], read_overrides([*entries[:-1], advice]))


def test_an_unknown_key_s_refusal_lists_each_key_once():
    with pytest.raises(InputError) as refusal:
        load_config(ROOT, [], {"xyzzy": "1"})
    assert str(refusal.value).count("precision") == 1


def test_an_experiment_s_name_cannot_leave_the_run_s_folder():
    study = load_config(ROOT)["experiments"]["variance"]
    study = {
        key: study[key] for key in ("kind", "model", "methods", "steps", "horizons", "samples")
    }
    with pytest.raises(InputError, match="cannot name a file"):
        load_config(ROOT, [], {"experiments": "../a", "../a": study})


def test_a_changed_full_scale_run_needs_another_name():
    with pytest.raises(InputError, match="run=NAME"):
        load_config(ROOT, [PAPER], {"seed": 1})
    assert load_config(ROOT, [PAPER], {"seed": 1, "run": "mine"})["run"] == "mine"


@pytest.mark.parametrize(("name", "run"), [("config", "default"), ("paper",) * 2, ("smoke",) * 2])
def test_the_bundled_configs_meet_the_schema(name, run):
    config = load_config(ROOT, [ROOT / "config" / f"{name}.yaml"])
    schema = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text())
    jsonschema.validate(config, schema)
    assert config["run"] == run
    assert {study["kind"] for study in config["experiments"].values()} == set(fields.KINDS)


def test_the_config_knows_the_library_s_methods():
    assert {name: scheme.weights for name, scheme in SCHEMES.items()} == fields.SCHEME_WEIGHTS
    assert set(fields.ESTIMATORS) <= named_estimators().keys()
    assert set(fields.STEADY) == steady_estimators().keys() & set(fields.ESTIMATORS)


def test_a_misspelt_model_is_refused():
    with pytest.raises(InputError, match="did you mean 'cosine'"):
        plan(bias={"model": "cosin"}).result_files()


def test_more_samples_keep_the_full_shards():
    fewer, more = (plan(bias={"samples": s}) for s in ("3e6", "7e6"))
    old, new = fewer.shards("bias")["0.005"], more.shards("bias")["0.005"]
    assert len(old) > 2
    assert old[:-1] == new[: len(old) - 1]
    assert fewer.job("shard", "bias", step="0.005") == more.job("shard", "bias", step="0.005")
    assert fewer.job("exact", "bias") == more.job("exact", "bias")


@pytest.mark.parametrize(
    ("samples", "shards"),
    [
        (2, ["0-2"]),
        (1025, ["0-1025"]),
        (1026, ["0-1024", "1024-1026"]),
        (2049, ["0-1024", "1024-2049"]),
    ],
)
def test_no_shard_holds_one_trajectory_alone(samples, shards):
    files = plan(shard_steps=1000, bias={"samples": samples}).shards("bias")["0.005"]
    assert [Path(file).stem for file in files] == shards


def test_declaring_a_bias_changes_no_computation():
    names = ("orders-1d", "cost-equilibrium", "tilt")
    none, some = (plan(**{n: {"deliberate_bias": b} for n in names}) for b in ([], "step"))
    assert [none.study(name)["deliberate_bias"] for name in names] == [[]] * 3
    assert list(map(none.sources, names)) == list(map(some.sources, names))
    assert none.screen_jobs() == some.screen_jobs()


def test_planning_imports_no_heavy_library():
    code = "import sys, linresp.reproduction.study.plan\n"
    code += "sys.exit(bool({'sympy', 'numpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
