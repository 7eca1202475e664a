"""Large kernels keep their state off the stack, and give the same numbers."""

import platform
import re

import numpy as np
import pytest
import sympy as sp
from kernels import X
from support import model

from linresp.engine import Kernel, Program, Schedule, Variable, compiler, frame
from linresp.engine.codegen import LaneLayout, generate
from linresp.estimators.windowed import Windowed

G = sp.Symbol("g")
WALK = Variable(X, X + G, sp.S.Zero)
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")


def windowed(count):
    sums = (G, *(X + k for k in range(count)))
    return Program((WALK,), sums, (G,), products=tuple((k + 1, 0) for k in range(count)))


def noises(count):
    normals = sp.symbols(f"n:{count}")
    return Program((Variable(X, X + normals[-1], sp.S.Zero),), (X,), normals)


def variables(count):
    ring = sp.symbols(f"y:{count}")
    shifted = (Variable(y, ring[k - 1] + G, sp.S.Zero) for k, y in enumerate(ring))
    return Program(tuple(shifted), (ring[0],), (G,))


def spills(count):
    """Hardly any state, but every term is computed for one sum and needed again by the other."""
    terms = [sp.Abs(X + k) for k in range(count)]
    return Program((WALK,), (sp.Add(*terms), sp.Add(*(t**2 for t in terms))), (G,))


def assembly(program):
    return compiler.assembly(generate(program, LaneLayout(32, 32, 64)).text, compiler.host_target())


def frames(program):
    """The bytes that each function takes from the stack, of which probed ones may be in a loop."""
    functions = assembly(program).split(".cfi_startproc")[1:]
    taken = (re.findall(r"subq\s+\$(\d+), %(?:rsp|r11\n)", text) for text in functions)
    return [sum(map(int, sizes)) for sizes in taken]


@on_x86
@pytest.mark.parametrize(
    ("family", "count"),
    [
        pytest.param(windowed, 200, marks=pytest.mark.slow),
        (noises, 2000),
        pytest.param(variables, 400, marks=pytest.mark.slow),
        (spills, 400),
    ],
)
def test_the_frame_is_bounded(family, count):
    *pieces, main = frames(family(count))
    assert 0 < main + max(pieces, default=0) < 2**15


@on_x86
def test_the_stack_is_probed_page_by_page():
    steps = re.findall(r"subq\s+\$(\d+), %rsp", assembly(windowed(20)))
    assert max(map(int, steps)) <= 4096


@on_x86
def test_spills_are_aligned_to_cache_lines():
    assert re.search(r"andq\s+\$-64, %rsp", assembly(spills(10)))


@pytest.mark.parametrize("precision", ["double", "single"])
def test_cutting_changes_no_bit(monkeypatch, precision):
    sampler = Windowed(model("multiplicative-2d"), "taylor2", "taylor", precision)
    monkeypatch.setattr(frame, "_MOST_HELD", 0)
    monkeypatch.setattr(frame, "_SHORT_BLOCK", 20)
    monkeypatch.setattr(frame, "_PIECE", 17)
    cut = Kernel(sampler.kernel.program, precision)
    assert cut.source.workspace_bytes > sampler.kernel.source.workspace_bytes == 0
    constants, schedule = cut.constants(sampler.values(0.01)), Schedule((7, 150), 5, (1, 3))
    found, expected = (k.run(constants, schedule, (1, 2), range(70)) for k in (cut, sampler.kernel))
    for name in ("states", "sums", "products"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
