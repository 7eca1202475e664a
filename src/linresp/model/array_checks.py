"""The checks of a model that keeps its arrays, and its U."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import choose, compare, nodes
from linresp.expressions.arrays import Total, shape_of
from linresp.model.noise import REMEDY
from linresp.properties.array_domain import ArrayDomain
from linresp.properties.bounds import keeps_its_sign
from linresp.properties.rounding import Array


def _undefined_pairs(domain: ArrayDomain, expression: sp.Expr, point: Array) -> bool:
    pairs = (n for n in nodes(expression) if isinstance(n, Total) and len(n.loops) > 1)
    return any(not np.isfinite(domain.entries(total, point)).all() for total in pairs)


def check_start(domain: ArrayDomain, entries: dict[sp.Expr, str]) -> None:
    """Refuse a coefficient with no value at the start, and particles that may overlap there."""
    is_random = domain.periods.any() and not domain.has_initial
    for expression, what in entries.items():
        undefined = ~np.isfinite(domain.entries(expression, domain.starts)).all(axis=1)
        if not (undefined.any() or is_random):
            continue
        first = np.unravel_index(undefined.argmax(), shape_of(expression))
        place = f" in entry {list(map(int, first))}" if first and undefined.any() else ""
        if _undefined_pairs(domain, expression, domain.centre[:, None]):
            cause = "a random start lets" if is_random else "the start has"
            raise InputError(
                f"{what} has no finite value{place} where particles overlap, and {cause} them "
                "do so; spread them out with 'initial', for which 'lattice' fills a periodic box."
            )
        if undefined.any():
            raise InputError(f"{what} has no finite value{place} at the start; change 'initial'.")


def check_periodic(domain: ArrayDomain, entries: dict[sp.Expr, str], names: Sequence[str]) -> None:
    """Refuse a coefficient that does not repeat with the period of one of its variables."""
    for rows, name in zip(map(np.ravel, domain.rows.values()), names, strict=True):
        if not domain.periods[rows].any():
            continue
        moved = domain.probes.copy()
        turns = np.random.default_rng(2).choice([-2, -1, 1, 2], moved[rows].shape)
        moved[rows] += turns * domain.periods[rows, None]
        for expression, what in entries.items():
            here, there = (domain.entries(expression, points) for points in (domain.probes, moved))
            with np.errstate(invalid="ignore"):
                slack = 1e-6 * (np.abs(here) + np.mean(np.abs(here), axis=0))
                if np.any(np.abs(here - there) > slack + 1e-9 * np.median(np.abs(here))):
                    raise InputError(
                        f"{what} is not periodic in {name!r}; correct it, give the exact period "
                        "(such as 2*pi), or take differences as wrap(a - b, period)."
                    )


def solve_diagonal(
    domain: ArrayDomain,
    rows: Sequence[Mapping[int, sp.Expr]],
    field: Sequence[sp.Expr],
    names: Sequence[str],
    what: str,
) -> dict[int, sp.Expr]:
    """The entries of U = F/σ that are not zero."""
    solution = {}
    for i, (own, row, force) in enumerate(zip(domain.rows.values(), rows, field, strict=True)):
        if domain.vanishes(force):
            continue
        sigma = row.get(i, sp.S.Zero)
        silent = (domain.entries(sigma, domain.probes) == 0).all(axis=1)
        pushed = silent & (domain.entries(force, domain.probes) != 0).any(axis=1)
        if pushed.any():
            raise InputError(
                f"{what} is outside the range of the diffusion: it pushes "
                f"{names[np.ravel(own)[pushed.argmax()]]!r}, which has no noise, so there is no "
                f"likelihood ratio; {REMEDY}."
            )
        ratio = force / sigma
        divisors = (n.base for n in nodes(ratio) if n.is_Pow and n.exp.is_negative)
        for divisor in set(divisors) & set(nodes(sigma)):
            if domain.variables(divisor) and not keeps_its_sign(domain, divisor):
                raise InputError(
                    f"the diffusion may vanish where {what} does not, so the likelihood ratio's "
                    f"weight may be unbounded; {REMEDY}."
                )
        is_noisy = compare(sigma, "!=", sp.S.Zero)
        solution[i] = force * choose(is_noisy, 1 / sigma, sp.S.Zero) if silent.any() else ratio
    return solution
