"""What is checked numerically when a model is built."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import nodes
from linresp.expressions.arrays import Total, holds_arrays, shape_of
from linresp.inputs.text import listed
from linresp.model.sde import Sde
from linresp.properties.domain import Array, Domain

#: A mismatch this small against a coefficient's variation passes, as for a period of 6.283185307.
_PERIOD_TOLERANCE = 1e-7
#: In loops the mismatches of many terms add up.
_PERIOD_TOLERANCE_IN_LOOPS = 2e-6
_LARGEST = 1e250


def describe_point(point: Array, variables: Iterable[int], names: Sequence[str]) -> str:
    """A point in words, as in 'x = 0.5, y = 1'."""
    return listed(f"{names[i]} = {point[i] + 0.0:.6g}" for i in variables)


def _overlaps(domain: Domain, expression: sp.Expr) -> bool:
    """Whether a sum over pairs has no value at the start, or at 0 if the start is random."""
    pairs = (n for n in nodes(expression) if isinstance(n, Total) and len(n.loops) > 1)
    return any(not domain.is_finite(total, domain.centre) for total in pairs)


def check_settings(sde: Sde) -> None:
    """Refuse a period that is not positive, and a start that is no point or no lattice."""
    periods = sde.numbers(sde.period_formulas)
    start = sde.numbers(sde.start_formulas) if sde.start_formulas else np.zeros(sde.dimension)
    for i, (name, rows) in enumerate(zip(sde.family_names, sde.rows, strict=True)):
        own, period = periods[rows], f"periodic: the period of {name!r}"
        for what, values in ((period, own), (f"initial for {name!r}", start[rows])):
            if not np.isfinite(values).all():
                raise InputError(f"{what} has no finite value.")
            if np.abs(values).max() > _LARGEST:
                raise InputError(f"{what} must be below {_LARGEST:g} in size.")
        if sde.period_formulas[i] != 0 and (own.min() < 0 or not own.any()):
            raise InputError(f"{period} must be positive, not {own.min():g}.")
        if i in sde.lattices and not (own.all() and sde.shapes[i][1:] in ((), (1,), (2,), (3,))):
            raise InputError(
                f"initial: a lattice needs {name!r} to be periodic, with the shape N, "
                "[N, 2] or [N, 3]."
            )


def check_start(sde: Sde) -> None:
    """Refuse a coefficient with no value where trajectories start, or where particles may."""
    domain = sde.domain
    points, is_random = domain.starts, domain.periods.any() and not domain.has_initial
    for expression, what in sde.coefficients.items():
        undefined = ~np.isfinite(domain.entries(expression, points))
        first = np.unravel_index(undefined.any(axis=1).argmax(), shape_of(expression))
        entry = f" in entry {list(map(int, first))}" if first and undefined.any() else ""
        if (is_random or undefined.any()) and _overlaps(domain, expression):
            cause = "a random start lets" if is_random else "the start has"
            raise InputError(
                f"{what} has no finite value{entry} where particles overlap, and {cause} them "
                "do so; spread them out with 'initial', for which 'lattice' fills a periodic box."
            )
        if not undefined.any():
            continue
        if holds_arrays(expression):
            raise InputError(f"{what} has no finite value{entry} at the start; change 'initial'.")
        for node in nodes(expression):
            is_constant = isinstance(node, sp.Expr) and not domain.holds_state(node)
            if is_constant and not domain.is_finite(node, domain.centre):
                raise InputError(f"{what} has no finite real value with these parameters.")
        point = points[:, undefined.argmax()]
        place = describe_point(point, domain.variables(expression), sde.state_names)
        advice = "change 'initial'" if domain.has_initial else "set 'initial' to another point"
        raise InputError(f"{what} has no finite value at the starting point {place}; {advice}.")


def _repeats(domain: Domain, expression: sp.Expr, pairs: Array) -> bool:
    """Whether the expression has the same value at both points of each pair."""
    (here, there), errors = (
        np.moveaxis(a, -2, 0) for a in domain.value_and_error(expression, pairs)
    )
    tolerance = _PERIOD_TOLERANCE_IN_LOOPS if domain.has_arrays else _PERIOD_TOLERANCE
    if np.isnan(there[np.isfinite(here)]).any():
        return False
    both = np.isfinite(here) & np.isfinite(there)
    if not both.any():
        return True
    here, there, error = here[both], there[both], errors.max(axis=0)[both]
    with np.errstate(over="ignore", invalid="ignore"):
        # Far along a real line the values may be huge, so the slack grows with each one's size.
        deviation = np.abs(here - np.median(here))
        slack = tolerance * (deviation + np.median(deviation))
        return not np.any(np.abs(here - there) > 2 * error + slack)


def check_periodic(sde: Sde) -> None:
    """Refuse a coefficient that does not repeat with the period of one of its variables."""
    domain = sde.domain
    if not domain.periods.any():
        return
    # Shifting all variables at once, each by its own number of periods, takes one evaluation.
    turns = np.random.default_rng(2).choice([-2, -1, 1, 2], domain.probes.shape)
    pairs = np.stack([domain.probes, domain.probes + turns * domain.periods[:, None]], axis=1)
    for expression, what in (sde.named_controls | sde.coefficients).items():
        # Other terms would only add rounding error, and a large one could hide a mismatch.
        terms = sp.Add.make_args(expression)
        part = sp.Add(*(t for t in terms if domain.periods[domain.variables(t)].any()))
        if _repeats(domain, part, pairs):
            continue
        for symbol, name, rows in zip(sde.state, sde.family_names, sde.rows, strict=True):
            alone = pairs[:, [0, 0]]
            alone[rows] = pairs[rows]
            if not _repeats(domain, part, alone):
                period = f"{domain.periods[rows].max():.10g}"
                remedy = (
                    f"take differences as wrap(a - b, {period})"
                    if shape_of(symbol)
                    else f"write mod({name}, {period})"
                )
                raise InputError(
                    f"{what} is not periodic in {name!r} with period {period}; correct it, "
                    f"give the exact period (such as 2*pi), or {remedy}."
                )
