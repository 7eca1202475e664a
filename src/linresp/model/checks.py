"""What is checked numerically when a model is built."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import nodes
from linresp.inputs.text import listed
from linresp.properties.domain import Domain
from linresp.properties.rounding import Array

#: A mismatch this small against a coefficient's variation passes, as for a period of 6.283185307.
_PERIOD_TOLERANCE = 1e-7


def describe_point(point: Array, variables: Iterable[int], names: Sequence[str]) -> str:
    """'x = 0.5, y = 1'."""
    return listed(f"{names[i]} = {point[i] + 0.0:.6g}" for i in variables)


def check_start(domain: Domain, entries: dict[sp.Expr, str], names: Sequence[str]) -> None:
    """Refuse a coefficient with no value where trajectories start."""
    points = domain.starts
    for expression, what in entries.items():
        undefined = ~np.isfinite(domain.value(expression, points))
        if not undefined.any():
            continue
        for node in nodes(expression):
            is_constant = isinstance(node, sp.Expr) and not domain.variables(node)
            if is_constant and not np.isfinite(domain.value(node, points)).all():
                raise InputError(f"{what} has no finite real value with these parameters.")
        place = describe_point(points[:, undefined.argmax()], domain.variables(expression), names)
        advice = "change 'initial'" if domain.has_initial else "set 'initial' to another point"
        raise InputError(f"{what} has no finite value at the starting point {place}; {advice}.")


def _repeats(domain: Domain, expression: sp.Expr, pairs: Array) -> bool:
    """Whether the expression has the same value at both points of each pair."""
    (here, there), errors = domain.value_and_error(expression, pairs)
    if np.isnan(there[np.isfinite(here)]).any():
        return False
    both = np.isfinite(here) & np.isfinite(there)
    if not both.any():
        return True
    here, there, error = here[both], there[both], errors.max(axis=0)[both]
    with np.errstate(over="ignore", invalid="ignore"):
        # Far along a real line the values may be huge, so the slack grows with each one's size.
        deviation = np.abs(here - np.sort(here)[here.size // 2])
        slack = _PERIOD_TOLERANCE * (deviation + np.sort(deviation)[here.size // 2])
        return not np.any(np.abs(here - there) > 2 * error + slack)


def check_periodic(domain: Domain, entries: dict[sp.Expr, str], names: Sequence[str]) -> None:
    """Refuse a coefficient that does not repeat with the period of one of its variables."""
    if not domain.periods.any():
        return
    # Shifting all variables at once, each by its own number of periods, takes one evaluation.
    turns = np.random.default_rng(2).choice([-2, -1, 1, 2], domain.probes.shape)
    pairs = np.stack([domain.probes, domain.probes + turns * domain.periods[:, None]], axis=1)
    for expression, what in entries.items():
        # Other terms would only add rounding error, and a large one could hide a mismatch.
        terms = [
            t for t in sp.Add.make_args(expression) if domain.periods[domain.variables(t)].any()
        ]
        if not terms or _repeats(domain, part := sp.Add(*terms), pairs):
            continue
        for i in domain.variables(part):
            alone = pairs[:, [0, 0]]
            alone[i] = pairs[i]
            if domain.periods[i] and not _repeats(domain, part, alone):
                period = f"{domain.periods[i]:.10g}"
                raise InputError(
                    f"{what} is not periodic in {names[i]!r} with period {period}; correct it, "
                    f"give the exact period (such as 2*pi), or write mod({names[i]}, {period})."
                )
