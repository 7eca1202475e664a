"""What a contender is given and what it returns. Peers need neither SymPy nor linresp."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: Peers draw noise and wrap periodic variables in blocks of this many steps.
BLOCK = 8
_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}


@dataclass(frozen=True)
class Problem:
    """A model on a torus, started uniformly, and a scheme with its default weight.

    Each of `lines` is (result, operation, operands). `outputs` names the new state, then θ and the
    weight's increment, whose sums lack the factors `scales`. The rotor chain has no lines: each
    peer writes it with arrays.
    """

    path: str
    scheme: str
    step: float
    dimension: int
    period: float
    parameters: dict[str, float]
    state: Sequence[str] = ()
    normals: Sequence[str] = ()
    signs: Sequence[str] = ()
    lines: Sequence[tuple[str, str, Sequence[str | float]]] = ()
    outputs: Sequence[str] = ()
    scales: Sequence[float] = ()

    @property
    def is_chain(self) -> bool:
        return not self.lines

    @property
    def chain_factors(self) -> tuple[float, float]:
        """(a, c) in the rotors' step x ← x + aF + cG, where F is a difference of bond sines."""
        return self.parameters["J"] * self.step, math.sqrt(2 * self.step)

    @property
    def sum_scales(self) -> Sequence[float]:
        """`scales`, or for the chain the factors of Σ cos(bond) and of Σ F·G."""
        return self.scales or (1 / (self.dimension - 1), math.sqrt(self.step / 2))

    def assignments(self, number: str = "{!r}") -> list[str]:
        """The lines as text that is both Python and C. `number` formats a constant."""
        texts = []
        for result, operation, operands in self.lines:
            a, *b = (o if isinstance(o, str) else number.format(o) for o in operands)
            value = f"{a} {_INFIX[operation]} {b[0]}" if b else f"{operation}({a})"
            texts.append(f"{result} = {value}")
        return texts


@dataclass(frozen=True)
class Solver:
    """`estimate(steps, samples, seed)` gives CLR's value and standard error.

    `steps` is a multiple of BLOCK, and `samples` of `batch`.
    """

    batch: int
    estimate: Callable[[int, int, int], tuple[float, float]]


def from_batches(problem: Problem, batch: int, simulate: Callable[[int, int], Any]) -> Solver:
    """CLR from `simulate(steps, seed)`, which gives both sums for `batch` trajectories."""

    def estimate(steps: int, samples: int, seed: int) -> tuple[float, float]:
        sums = np.empty((2, samples // batch, batch))
        seeds = np.random.SeedSequence(seed).generate_state(samples // batch, np.uint64) >> 1
        for i, own in enumerate(seeds.tolist()):
            sums[0, i], sums[1, i] = simulate(steps, own)
        terms = sums[0]
        terms -= terms.mean()
        terms *= sums[1]
        terms *= math.prod(problem.sum_scales) / steps
        return float(terms.mean()), float(terms.std(ddof=1)) / math.sqrt(samples)

    return Solver(batch, estimate)
