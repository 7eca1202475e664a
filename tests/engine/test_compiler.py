"""The compiler in processes that fork, or that may not run what it makes."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prctl and fork")

COMPILE = """
import sympy as sp
from linresp.engine import Kernel, Program, Schedule, Variable

def run(number):
    x = sp.Symbol("x")
    kernel = Kernel(Program((Variable(x, x**number, sp.S.One),), (x,)))
    kernel.run(kernel.constants({}), Schedule((1,)), (0, 0), range(1))
"""

DENIED = """
import ctypes
from linresp.errors import RunError

PR_SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if ctypes.CDLL(None).prctl(PR_SET_MDWE, *map(ctypes.c_ulong, (REFUSE_EXEC_GAIN, 0, 0, 0))):
    raise SystemExit(77)
try:
    run(2)
except RunError as error:
    print(error)
"""

FORK = """
import os, signal, threading, time
from llvmlite.binding import ffi
from linresp.engine import compiler

inside, optimise = threading.Event(), compiler._optimise

def linger():
    inside.set()
    time.sleep(0.3)

def compile_slowly():
    compiler._optimise = lambda *arguments: linger() or optimise(*arguments)
    run(5)

def use_llvmlite():
    with ffi.lib._lock:
        linger()

for work in (compile_slowly, use_llvmlite):
    inside.clear()
    thread = threading.Thread(target=work)
    thread.start()
    inside.wait()
    if (child := os.fork()) == 0:
        signal.alarm(30)
        compiler._optimise = optimise
        run(3)
        os._exit(0)
    print(os.waitpid(child, 0)[1])
    thread.join()
"""


def python(script):
    return subprocess.run([sys.executable, "-c", COMPILE + script], capture_output=True, text=True)


def test_denied_executable_memory_is_an_error_and_no_crash():
    done = python(DENIED)
    if done.returncode == 77:
        pytest.skip("needs PR_SET_MDWE, from Linux 6.3")
    assert done.returncode == 0, done.stderr
    assert "may not make memory executable" in done.stdout


def test_a_child_forked_while_another_thread_is_in_llvm_can_compile(tmp_path, monkeypatch):
    monkeypatch.setenv("LINRESP_CACHE_DIR", str(tmp_path))
    done = python(FORK)
    assert done.stdout.split() == ["0", "0"], done.stderr
