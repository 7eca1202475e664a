import json
import os
import shutil
import subprocess
import sys

import pytest
from support import MODELS, ROOT, model

import linresp
from linresp.engine import compiler
from linresp.engine import compiler as store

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


@pytest.mark.parametrize("count", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_processes_share_an_empty_cache(cache, count):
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
        for i in range(count)
    ]
    values = {json.loads(p.communicate()[0])["responses"][0]["value"] for p in processes}
    assert [p.returncode for p in processes] == [0] * count
    assert values == {as_new_process()}
    assert len(list(cache.iterdir())) == 1


def is_stored(description):
    """Ask for 1000 bytes, which also stores them."""
    builds = []
    store.cached(description, lambda: builds.append(1) or bytes(1000))
    return not builds


def age(cache):
    """Let a minute pass, since a file system's clock may be coarse."""
    for path in cache.iterdir():
        os.utime(path, (path.stat().st_mtime - 60,) * 2)


@pytest.mark.parametrize(("bound", "value"), [("MAX_FILES", 3), ("MAX_BYTES", 3500)])
def test_the_least_recently_used_kernel_makes_room(cache, monkeypatch, bound, value):
    monkeypatch.setattr(store, bound, value)
    for description in "abcad":
        is_stored(description)
        age(cache)
    assert [is_stored(description) for description in "acdb"] == [True, True, True, False]
    assert len(list(cache.iterdir())) == 3


def test_only_the_cache_s_own_files_are_deleted(cache, monkeypatch):
    monkeypatch.setattr(store, "MAX_FILES", 1)
    cache.mkdir()
    mine, debris = cache / "mine.kernel", cache / f".{'0' * 32}.partial"
    mine.touch()
    debris.touch()
    age(cache)
    is_stored("a")
    assert (mine.exists(), debris.exists(), is_stored("a")) == (True, False, True)


CHURN = """
from linresp.engine import compiler as cache
cache.MAX_FILES = 3
for k in range(200):
    code = bytes([k % 5]) * 1000
    assert cache.cached(str(k % 5), lambda: code) == code
"""


def test_processes_that_delete_each_other_s_kernels_get_the_right_code(cache):
    processes = [subprocess.Popen([sys.executable, "-c", CHURN]) for _ in range(3)]
    assert [process.wait() for process in processes] == [0] * 3
    assert len(list(cache.iterdir())) <= 3


LOAD = """
from linresp.engine.compiler import host_target, load
load("define void @f() { ret void }", "f", host_target())
"""


def test_other_settings_of_the_optimiser_get_their_own_entry(cache, tmp_path):
    copy = shutil.copytree(ROOT / "src", tmp_path / "src")
    source, counts = copy / "linresp/engine/compiler.py", []
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    for old, new in (("", ""), ("", ""), ("opt=2", "opt=1"), ("passes.add_sroa_pass()", "pass")):
        source.write_text(source.read_text("utf-8").replace(old, new), "utf-8")
        subprocess.run([sys.executable, "-c", LOAD], env=environment, check=True)
        counts.append(len(list(cache.iterdir())))
    assert counts == [1, 1, 2, 3]
