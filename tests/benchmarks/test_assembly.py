"""The kernel stays vectorised, and the reader of its assembly would notice if it did not."""

import platform

import assembly
import pytest
from support import model

from linresp import Model
from linresp.estimators.whole_path import WholePathSampler

x86_only = pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86-64 assembly")


def euler_kernel(chosen):
    return WholePathSampler(chosen, [("euler", "plain")]).kernel


@pytest.mark.parametrize(
    ("instruction", "expected"),
    [
        ("vfnmadd231pd (%rax){1to8}, %zmm1, %zmm2", assembly.MULTIPLY),
        ("vsubps %ymm0, %ymm1, %ymm2", assembly.ADD),
        ("vpternlogd $150, %zmm0, %zmm1, %zmm2", assembly.INTEGER),
        ("vpminsd %zmm0, %zmm1, %zmm2", assembly.INTEGER),
        ("vxorpd %zmm0, %zmm1, %zmm2", assembly.INTEGER),
        ("vcvtps2pd 64(%rsp,%rax), %zmm0", assembly.CONVERT),
        ("vsqrtps %zmm0, %zmm0", assembly.DIVIDE),
        ("vbroadcastsd 8(%rdi), %zmm0", assembly.MEMORY),
        ("vmovapd %zmm0, %zmm1", assembly.COPY),
        ("vfmadd213sd %xmm0, %xmm1, %xmm2", assembly.SCALAR_FLOAT),
        ("mulss %xmm0, %xmm1", assembly.SCALAR_FLOAT),
        ("vcvtss2sd %xmm0, %xmm0, %xmm0", assembly.SCALAR_FLOAT),
        ("callq *%rax", assembly.CALL),
        ("addq $64, %rax", assembly.CONTROL),
    ],
)
def test_instructions_fall_in_their_classes(instruction, expected):
    assert assembly.classify(instruction) == expected


@x86_only
def test_the_step_of_64_rotors_is_all_vectors():
    kernel = euler_kernel(model("rotors-64"))
    step = assembly.hot_loops(kernel, 63)["step"]
    assert step.counts[assembly.SCALAR_FLOAT] == 0
    assert step.counts[assembly.CALL] == 0
    # No other loop has room for the polynomials of 63 bonds.
    doubles = kernel.target.register_bits // 64
    assert step.per_step(assembly.MULTIPLY) * doubles > 63 * 8


@x86_only
def test_a_call_to_libm_is_seen():
    bent = Model(
        state="x", drift="-atan(x)", diffusion=1, forcings={"push": 1}, observables={"place": "x"}
    )
    assert assembly.hot_loops(euler_kernel(bent))["step"].counts[assembly.CALL] > 0
