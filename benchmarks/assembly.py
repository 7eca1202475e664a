"""Find a kernel's two hot loops in its x86 assembly, and count their instructions by class."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from linresp.engine import Kernel, compiler
from linresp.expressions.arrays import size_of

MULTIPLY, ADD, INTEGER, CONVERT = "multiply/FMA", "add", "integer/logic", "convert"
DIVIDE, SHUFFLE, MEMORY, COPY = "sqrt/div", "shuffle", "load/store", "register copy"
SCALAR_FLOAT, CALL, CONTROL = "scalar floating point", "call", "scalar integer, branch"
#: Vector instructions that occupy an arithmetic unit.
ARITHMETIC = (MULTIPLY, ADD, INTEGER, CONVERT, DIVIDE, SHUFFLE)
CLASSES = (*ARITHMETIC, MEMORY, COPY, SCALAR_FLOAT, CALL, CONTROL)

_OTHER_FLOAT = "add|sub|min|max|u?comi|cmp|round|rndscale|reduce|scalef|getexp|getmant|range"
_PATTERNS = (
    (SCALAR_FLOAT, rf"v?(fn?m(add|sub)|mul|div|r?sqrt|rcp|{_OTHER_FLOAT})\w*s[sd]$"),
    (SCALAR_FLOAT, r"v?cvt\w*(s[sd]2|2s[sd])|f[a-z]+$"),
    (MULTIPLY, r"v?(fn?m(add|sub)|mul)\w*p[sd]$"),
    (DIVIDE, r"v?(div|r?sqrt|rcp)\w*p[sd]$"),
    (CONVERT, r"v?(cvt|round|rndscale|pmov[sz]x)"),
    (ADD, rf"v?({_OTHER_FLOAT})\w*p[sd]$"),
    (SHUFFLE, r"v?p?(extr|ins|perm|shuf|unpck|broadcast|align)"),
)
_LANES = {"xmm": 4, "ymm": 8, "zmm": 16}


def classify(instruction: str) -> str:
    """An instruction in AT&T syntax. Arithmetic on a memory operand counts as arithmetic."""
    mnemonic, _, operands = instruction.partition(" ")
    if mnemonic.startswith("call"):
        return CALL
    if "(" in operands and re.match(r"v?(mov|p?broadcast|p?gather|p?scatter)", mnemonic):
        return MEMORY if "mm" in operands else CONTROL
    for name, pattern in _PATTERNS:
        if re.match(pattern, mnemonic):
            return name
    if not re.search(r"%([xyz]mm|k)\d", operands):
        return CONTROL
    return COPY if re.match(r"v?mov", mnemonic) else INTEGER


def innermost_loops(text: str) -> list[list[str]]:
    """The instructions of each block that jumps back to its own label."""
    loops, label, body = [], None, []
    for line in text.splitlines():
        line = " ".join(line.partition("#")[0].split())
        if line.endswith(":"):
            label, body = line[:-1], []
        elif line and not line.startswith("."):
            body.append(line)
            if line.startswith("j") and line.split()[-1] == label:
                loops.append(list(body))
    return loops


@dataclass(frozen=True)
class Loop:
    """A loop's instructions, and the trajectory steps that one pass serves."""

    instructions: list[str]
    steps: float

    @property
    def counts(self) -> Counter[str]:
        """Instructions per pass, by class."""
        return Counter(map(classify, self.instructions))

    def per_step(self, *classes: str) -> float:
        counts = self.counts
        return sum(counts[name] for name in classes) / self.steps


def _root_lanes(instructions: list[str]) -> int:
    roots = (re.match(r"v?r?sqrt\w*ps .*%([xyz]mm)", line) for line in instructions)
    return sum(_LANES[root[1]] for root in roots if root)


def hot_loops(kernel: Kernel, repeats: float = 1) -> dict[str, Loop]:
    """The loops "noise" and "step", among those with the most floating-point work.

    The noise's is the one with the larger share of integer work. The short loop that draws the
    two-point variables' bits is left out. With arrays, "step" is the heaviest of the step's own
    loops, which runs `repeats` times a step.
    """
    text = compiler.assembly(kernel.source.text, kernel.target)
    loops = [Loop(body, 1) for body in innermost_loops(text)]
    loops.sort(key=lambda loop: loop.per_step(MULTIPLY, ADD, SCALAR_FLOAT, CALL))
    noise = max(
        loops[-3:],
        key=lambda loop: (
            bool(_root_lanes(loop.instructions)) * loop.counts[INTEGER] / len(loop.instructions)
        ),
    )
    step = next(loop for loop in reversed(loops) if loop is not noise)
    # Box–Muller takes one square root for two deviates.
    deviates = 2 * _root_lanes(noise.instructions)
    if not deviates:
        raise ValueError("The assembly has no loop that looks like Box–Muller.")
    return {
        "noise": Loop(noise.instructions, deviates / size_of(*kernel.program.normals)),
        "step": Loop(step.instructions, kernel.layout.lanes / repeats),
    }
