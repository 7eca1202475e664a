import json
import os
import subprocess
import sys

import pytest
from support import MODELS, model

import linresp
from linresp.engine import compiler

TINY = {"step": 0.01, "horizon": 1, "samples": 200}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LINRESP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations(monkeypatch):
    calls, optimise = [], compiler._optimise
    monkeypatch.setattr(compiler, "_optimise", lambda *a: calls.append(1) or optimise(*a))
    return calls


def as_new_process(sde=None, **settings):
    compiler.load.cache_clear()
    return linresp.estimate(sde or model("cosine"), **TINY | settings).response().value


def test_settings_and_parameter_values_compile_nothing(cache, compilations):
    first = as_new_process()
    others = [as_new_process(**change) for change in ({"step": 0.02}, {"horizon": 2}, {"seed": 1})]
    others += [as_new_process(model("cosine", a=a)) for a in (1, 0, -0.3)]
    assert len(compilations) == 1
    assert first not in others


@pytest.mark.parametrize("damage", [lambda b: b[:100], lambda b: b"", lambda b: b[:-9] + b"x" * 9])
def test_a_corrupt_entry_is_rebuilt(cache, compilations, damage):
    expected = as_new_process()
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert as_new_process() == as_new_process() == expected
    assert len(compilations) == 2


def test_a_cache_that_cannot_be_written_costs_only_a_recompile(cache, compilations):
    # A file in the folder's place stops even root, whom permissions would not.
    cache.write_text("")
    assert as_new_process() == as_new_process()
    assert len(compilations) == 2


def test_a_read_only_cache_is_still_read(cache, compilations):
    expected = as_new_process()
    cache.chmod(0o555)
    assert as_new_process() == expected
    assert len(compilations) == 1


def test_another_cpu_gets_its_own_entry_and_the_same_answer(cache, monkeypatch):
    if compiler.host_target().register_bits < 512:
        pytest.skip("needs AVX-512, to switch it off")
    wide = as_new_process()
    monkeypatch.setenv("LINRESP_TARGET", "avx2")
    assert as_new_process() == pytest.approx(wide, abs=1e-12)
    assert len(list(cache.iterdir())) == 2


def test_eight_processes_share_an_empty_cache(cache):
    options = [f"--{name}={value}" for name, value in TINY.items()]
    command = [
        sys.executable,
        "-m",
        "linresp",
        "estimate",
        MODELS / "cosine.yaml",
        "--json",
        *options,
    ]
    processes = [
        subprocess.Popen(
            command, stdout=subprocess.PIPE, env=os.environ | {"PYTHONHASHSEED": str(i)}
        )
        for i in range(8)
    ]
    values = {json.loads(p.communicate()[0])["responses"][0]["value"] for p in processes}
    assert [p.returncode for p in processes] == [0] * 8
    assert values == {as_new_process()}
    assert len(list(cache.iterdir())) == 1
