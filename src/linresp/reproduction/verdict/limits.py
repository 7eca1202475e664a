"""What a noise-free curve does as its argument tends to zero."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from linresp.reproduction.rates import local_slopes
from linresp.reproduction.verdict.claim import HOLDS, UNRESOLVED, Case, decide

#: A slope may fall short of its order by this much, and has settled if it changes by less.
SLACK = 0.1
# An error is clear of the solver's own at this ratio, as in `local_slopes`.
_CLEAR = 100


def spaced(x: Sequence[float], count: int) -> list[int]:
    """Up to `count` indices from the start of the increasing x, about a doubling apart."""
    chosen: list[int] = []
    for index, value in enumerate(x):
        if not chosen or value >= 1.9 * x[chosen[-1]]:
            chosen.append(index)
    return chosen[:count]


def order_case(
    name: str,
    x: Sequence[float],
    errors: Sequence[float],
    noise: Sequence[float],
    order: float,
    small: float,
) -> Case:
    """Whether |error| = O(x^order), from the slope over the first doubling of x.

    Its uncertainty is the change to the next doubling. A low slope refutes nothing until it has
    settled and the error is below `small`, since one that has yet to start falling is flat too.
    """
    clear = [i for i in range(len(x)) if abs(errors[i]) > _CLEAR * noise[i]]
    if not clear and len(x) > 1 and max(noise) * _CLEAR < small:
        return Case(name, math.nan, math.nan, HOLDS)
    chosen = [clear[i] for i in spaced([x[i] for i in clear], 3)]
    if len(chosen) < 3:
        return Case(name, math.nan, math.nan, UNRESOLVED)
    first, second, _ = local_slopes([x[i] for i in chosen], [errors[i] for i in chosen]).tolist()
    change = abs(first - second) + 3 * noise[chosen[0]] / abs(errors[chosen[0]])
    # The slope's own error shrinks with x, so its limit lies beyond `first`, away from `second`.
    holds = min(first, 2 * first - second) >= order - SLACK
    settled = change < SLACK and abs(errors[chosen[0]]) < small
    return Case(name, first, change, decide(holds, settled and first + 3 * change < order - SLACK))


def _to_zero(x: Sequence[float]) -> list[float]:
    """The weights that extrapolate a polynomial through these points to zero."""
    return [math.prod(other / (other - own) for other in x if other != own) for own in x]


def limit_case(
    name: str, x: Sequence[float], errors: Sequence[float], noise: Sequence[float], target: float
) -> Case:
    """Whether the error tends to 0, by a cubic through the first four doublings of x.

    The uncertainty is the gap to the quadratic's value, and the solver's error as amplified.
    """
    chosen = spaced(x, 4)
    if len(chosen) < 4:
        return Case(name, math.nan, math.nan, UNRESOLVED)
    at, values, floor = (np.array([v[i] for i in chosen]) for v in (x, errors, noise))
    cubic, quadratic = _to_zero(at.tolist()), _to_zero(at[:3].tolist())
    limit = float(values @ cubic)
    uncertainty = abs(limit - float(values[:3] @ quadratic)) + float(floor @ np.abs(cubic))
    scale = max(abs(target), *map(abs, errors))
    if scale <= _CLEAR * max(noise):
        return Case(name, limit, uncertainty, HOLDS)
    sharp = uncertainty < 1e-3 * scale
    # A step far longer than the relaxation time sees no response at all, however it is halved.
    responds = abs(target + errors[0]) > 0.1 * abs(target)
    # The two polynomials can agree by chance, so a refutation needs a margin as well.
    apart = abs(limit) > 10 * uncertainty + 1e-6 * scale
    return Case(name, limit, uncertainty, decide(sharp and not apart, sharp and apart and responds))
