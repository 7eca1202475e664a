"""U with σU = F, which every likelihood ratio needs, and the reasons why there may be none."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import JUMPS, KINKS, choose, compare, nodes
from linresp.model.checks import describe_point
from linresp.model.linear import OutOfRangeError, System, TooLargeError, blocks
from linresp.properties import vanishing
from linresp.properties.bounds import keeps_its_sign
from linresp.properties.domain import Domain
from linresp.properties.rounding import Array
from linresp.properties.zeros import factors, find_zeros, pole, scans

REMEDY = "use --estimator finite-difference"


def _cancelled(expression: sp.Expr) -> sp.Expr:
    """(x + x²)/x as 1 + x, which has a value at x = 0. Large expressions are left alone."""
    parts = list(nodes(expression))
    degree = sp.prod(abs(n.exp.p) for n in parts if n.is_Pow and n.exp.is_Rational)
    if len(parts) > 60 or degree > 200 or any(isinstance(n, JUMPS + KINKS) for n in parts):
        return expression
    # Functions and roots are hidden, so that SymPy expands nothing inside them.
    hidden = {n: sp.Dummy() for n in parts if n.is_Function or (n.is_Pow and not n.exp.is_Integer)}
    ratio = sp.cancel(expression.xreplace(hidden))
    result = ratio.xreplace({dummy: node for node, dummy in hidden.items()})
    return min(expression, result, key=lambda e: sp.count_ops(sp.denom(e)) + (sp.denom(e) != 1))


def _flat_zero(domain: Domain, divisor: sp.Expr, solution: Sequence[sp.Expr]) -> Array | None:
    """A point where a divisor such as max(x, 0) is zero, and U has no value."""
    if not any(isinstance(node, JUMPS + KINKS) for node in nodes(divisor)):
        return None
    for origins, direction, steps in scans(domain, divisor):
        points = (origins[..., None] + direction[:, None, None] * steps).reshape(len(origins), -1)
        is_zero = domain.value(divisor, points) == 0
        points = points[:, 1:][:, is_zero[1:] & is_zero[:-1]]
        points = points[
            :, np.argsort(np.abs(points - domain.centre[:, None]).sum(axis=0), kind="stable")
        ]
        for entry in solution:
            wrong = domain.defined(points) & ~np.isfinite(domain.value(entry, points))
            if wrong.any():
                return points[:, wrong.argmax()]
    return None


def _check_divisors(system: System, names: Sequence[str], what: str) -> None:
    """Refuse if U is unbounded at a zero of σ. If the zero cancels, take it out of U."""
    domain, solution = system.domain, system.solution
    for divisor in dict.fromkeys(f for whole in system.divisors for f in factors(domain, whole)):
        held = sorted({i for e in (divisor, *solution.values()) for i in domain.variables(e)})
        part = domain.restricted(held)
        point = _flat_zero(part, divisor, list(solution.values()))
        if point is None and (zeros := find_zeros(part, divisor)):
            poles = (pole(part, zeros, entry) for entry in solution.values())
            point = next((found for found in poles if found is not None), None)
            if point is None:
                solution |= {k: _cancelled(entry) for k, entry in solution.items()}
        if point is not None:
            place = describe_point(point, part.variables(divisor), [names[i] for i in held])
            fault = "vanishes" if len(system.rows) == 1 else "is singular"
            raise InputError(
                f"the diffusion {fault} at {place} while {what} does not vanish with it, so the "
                f"likelihood ratio's weight is unbounded; {REMEDY}."
            )


def _check_start(system: System, names: Sequence[str], what: str) -> None:
    domain = system.domain
    points = domain.starts
    for entry in system.solution.values():
        undefined = ~np.isfinite(domain.value(entry, points))
        if undefined.any():
            place = describe_point(points[:, undefined.argmax()], domain.variables(entry), names)
            raise InputError(
                f"{what} cannot be divided by the diffusion at the starting point {place}; "
                "set 'initial' to a point where the diffusion is not zero."
            )


def _outside_range(what: str, members: str) -> InputError:
    return InputError(
        f"{what} is outside the range of the diffusion: it pushes {members} in a direction "
        f"that has no noise, so there is no likelihood ratio; {REMEDY}."
    )


def _divided(
    domain: Domain, force: sp.Expr, sigma: sp.Expr, names: Sequence[str], what: str
) -> sp.Expr:
    """F/σ for an array, entry by entry, and 0 where both are."""
    silent = vanishing.zero_entries(domain, sigma)
    if (pushed := silent & ~vanishing.zero_entries(domain, force)).any():
        raise _outside_range(what, repr(names[int(pushed.argmax())]))
    ratio = force / sigma
    divisors = (n.base for n in nodes(ratio) if n.is_Pow and n.exp.is_negative)
    for divisor in set(divisors) & set(nodes(sigma)):
        if domain.holds_state(divisor) and not keeps_its_sign(domain, divisor, silent):
            raise InputError(
                f"the diffusion may vanish where {what} does not, so the likelihood ratio's "
                f"weight may be unbounded; {REMEDY}."
            )
    is_noisy = compare(sigma, "!=", sp.S.Zero)
    return force * choose(is_noisy, 1 / sigma, sp.S.Zero) if silent.any() else ratio


def solve(
    domain: Domain,
    rows: Sequence[Mapping[int, sp.Expr]],
    field: Sequence[sp.Expr],
    names: Sequence[str],
    what: str,
) -> dict[int, sp.Expr]:
    """The entries of U that are not zero. `rows` holds those of σ."""
    if domain.has_arrays:
        # σ is diagonal, and its zeros cannot be searched for among so many variables.
        return {
            i: _divided(
                domain, force, rows[i].get(i, sp.S.Zero), [names[k] for k in np.ravel(own)], what
            )
            for i, (own, force) in enumerate(zip(domain.rows.values(), field, strict=True))
            if not vanishing.vanishes(domain, force).is_yes
        }
    # An entry that is zero for these values of the parameters cannot be divided by.
    sigma = {
        i: {k: entry for k, entry in row.items() if not vanishing.vanishes(domain, entry).is_yes}
        for i, row in enumerate(rows)
    }
    solution: dict[int, sp.Expr] = {}
    for block in blocks(sigma):
        if all(field[i] == 0 for i in block):
            continue
        system = System(domain, block, field)
        members = ", ".join(repr(names[i]) for i in list(block)[:8]) + ", ..." * (len(block) > 8)
        try:
            if any(block.values()):
                system.solve()
            elif not all(vanishing.vanishes(domain, field[i]).is_yes for i in block):
                raise OutOfRangeError
            _check_divisors(system, names, what)
            _check_start(system, names, what)
        except OutOfRangeError:
            raise _outside_range(what, members) from None
        except (TooLargeError, RecursionError):
            raise InputError(
                f"the diffusion varies with the state and couples {len(block)} variables "
                f"({members}), too many to solve σU = F for {what}; {REMEDY}."
            ) from None
        solution |= system.solution
    return solution
