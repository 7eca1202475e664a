"""A claim, and the cases that it rests on."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from linresp.reproduction.study import Row, without
from linresp.reproduction.wording import few, largest, rounded, span

HOLDS, DIFFERS, UNRESOLVED = "holds", "differs", "not resolved at this sample size"


@dataclass(frozen=True)
class Case:
    """One measurement: an experiment's method, or a single point."""

    name: str
    value: float = math.nan
    uncertainty: float = math.nan
    verdict: str = UNRESOLVED


@dataclass(frozen=True)
class Claim:
    """One row of the verdict. If it is `binding` and differs, the verification fails."""

    key: str
    title: str
    paper: str = "not in the paper"
    binding: bool = False
    measured: str = ""
    uncertainty: str = ""
    verdict: str = UNRESOLVED
    cases: Sequence[Case] = ()

    @property
    def fails(self) -> bool:
        """Whether this claim makes the exit status 1."""
        return self.binding and self.verdict == DIFFERS

    def to_row(self) -> Row:
        """The claim's row of claims.csv."""
        cells = without(vars(self), "key", "binding", "cases")
        return {"claim": self.key, **cells, "fails": self.fails}

    def untested(self, reason: str) -> Claim:
        """The claim left unresolved, since the run lacks what it needs."""
        return replace(self, measured=reason)

    def judged(
        self, measured: str, uncertainty: str, cases: Sequence[Case], verdict: str = ""
    ) -> Claim:
        """The claim with its verdict: by default that of the worst cases, which are then named."""
        if not verdict:
            found = {case.verdict for case in cases}
            verdict = decide(found == {HOLDS}, DIFFERS in found)
            if verdict != HOLDS:
                word = "Differs" if verdict == DIFFERS else "Not resolved"
                measured += f". {word}: {few(c.name for c in cases if c.verdict == verdict)}"
        return replace(
            self, measured=measured, uncertainty=uncertainty, verdict=verdict, cases=cases
        )


def decide(holds: bool, differs: bool) -> str:
    """The verdict, from two tests of which neither need pass."""
    return DIFFERS if differs else HOLDS if holds else UNRESOLVED


def value_span(cases: Iterable[Case], factor: float = 1, decimals: int = 2) -> str:
    """Write the span of the cases' values, times a factor."""
    return span((factor * case.value for case in cases), decimals)


def widest(cases: Iterable[Case], digits: int = 1) -> str:
    """Write the largest of the cases' uncertainties, after a ±."""
    return "±" + rounded(largest(case.uncertainty for case in cases), digits)
