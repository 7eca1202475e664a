"""How the verdict and the report write numbers and names."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import filterfalse

import numpy as np

from linresp.inputs.text import listed

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def few(names: Iterable[str]) -> str:
    """The first two names, and how many are left."""
    shown = list(names)
    return "; ".join(shown[:2]) + (f"; and {len(shown) - 2} more" if len(shown) > 2 else "")


def distinct(names: Iterable[str]) -> str:
    """The names in a list, each once."""
    return listed(dict.fromkeys(names))


def fixed(value: float, decimals: int = 2) -> str:
    """Write a number with a true minus sign, and none on a zero."""
    return "unknown" if math.isnan(value) else f"{value:z.{decimals}f}".replace("-", "−")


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


def largest(values: Iterable[float]) -> float:
    """The largest magnitude among those that are known."""
    return np.fmax.reduce(np.abs([math.nan, *values]))
