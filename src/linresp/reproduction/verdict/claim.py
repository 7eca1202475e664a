"""A claim, the cases that it rests on, and how its numbers are written."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse

import numpy as np

from linresp.inputs.text import listed
from linresp.reproduction.study import Row, without

HOLDS, DIFFERS, UNRESOLVED = "holds", "differs", "not resolved at this sample size"

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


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
            if verdict != HOLDS and len(cases) > 1:
                word = "Differs" if verdict == DIFFERS else "Not resolved"
                measured += f". {word}: {few([c.name for c in cases if c.verdict == verdict])}"
        return replace(
            self, measured=measured, uncertainty=uncertainty, verdict=verdict, cases=cases
        )


def decide(holds: bool, differs: bool) -> str:
    """The verdict, from two tests of which neither need pass."""
    return DIFFERS if differs else HOLDS if holds else UNRESOLVED


def few(names: Iterable[object]) -> str:
    """The first two names, and how many are left."""
    shown = list(map(str, names))
    return "; ".join(shown[:2]) + (f"; and {len(shown) - 2} more" if len(shown) > 2 else "")


def distinct(names: Iterable[str]) -> str:
    """The names in a list, each once."""
    return listed(dict.fromkeys(names))


def fixed(value: float, decimals: int = 2) -> str:
    """Write a number with a true minus sign, and none on a zero."""
    return f"{value:z.{decimals}f}".replace("-", "−") if not math.isnan(value) else "unknown"


def plus_minus(value: float, error: float, decimals: int = 2) -> str:
    """Write a value with its error."""
    return f"{fixed(value, decimals)} ± {fixed(error, decimals)}"


def rounded(value: float, digits: int = 2) -> str:
    """Write a number to so many significant digits, with a power of ten if it needs one."""
    if not math.isfinite(value) or value == 0:
        return fixed(value, 0)
    text = f"{value:.{digits - 1}e}"
    mantissa, power = map(float, text.split("e"))
    if -3 <= power < 4:
        return fixed(float(text), max(0, digits - 1 - int(power)))
    factor = "" if mantissa == 1 else f"{mantissa:g}×".replace("-", "−")
    return f"{factor}10" + f"{power:g}".translate(_RAISED)


def span(values: Iterable[float], decimals: int | None = 2) -> str:
    """Write 'a to b', or one number if the two look alike. None writes them in full."""
    known = list(filterfalse(math.isnan, values)) or [math.nan]
    ends = [f"{v:g}" if decimals is None else fixed(v, decimals) for v in (min(known), max(known))]
    return " to ".join(dict.fromkeys(ends))


def value_span(cases: Iterable[Case], factor: float = 1, decimals: int = 2) -> str:
    """Write the span of the cases' values, times a factor."""
    return span((factor * case.value for case in cases), decimals)


def largest(values: Iterable[float]) -> float:
    """The largest magnitude among those that are known."""
    return np.fmax.reduce(np.abs([math.nan, *values]))


def widest(cases: Iterable[Case], digits: int = 1) -> str:
    """Write the largest of the cases' uncertainties, after a ±."""
    return "±" + rounded(largest(case.uncertainty for case in cases), digits)
