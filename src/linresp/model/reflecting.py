"""Finds what each variable does at its walls, and checks where they stand."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.expressions.algebra import compare, nodes, symbols_in
from linresp.expressions.differential import substitution
from linresp.expressions.entrywise import leaves
from linresp.expressions.numeric import evaluate
from linresp.inputs.text import listed
from linresp.model.sde import RULES, Sde, Walls
from linresp.properties.vanishing import support, vanishes

#: Just inside a wall is this share of the variable's size away: far above rounding, and no more.
_JUST_INSIDE = 1e-9


def _where(sde: Sde, mask: sp.Expr) -> NDArray[np.bool_]:
    return sde.domain.entries(mask, sde.domain.centre) > 0


def _entries_with(sde: Sde, i: int, *rules: str) -> NDArray[np.bool_]:
    """Which entries of a symbol have a wall with one of these rules."""
    said = evaluate([sde.walls[i].rule], sde.parameter_values)
    is_walled = np.isfinite(sde.limits[:, sde.rows[i]]).any(axis=0)
    return is_walled & np.isin(said, list(map(RULES.index, rules)))


def _noiseless(sde: Sde, i: int) -> sp.Expr:
    """A mask that is 1 for the entries of a symbol that have no noise, and else 0."""
    if not sde.shapes[i] or not sde.noise_rows[i]:
        return sp.Integer(not sde.noise_rows[i])
    return compare(support(sde.domain, sp.Add(*sde.noise_rows[i].values())), "<=", sp.S.Zero)


def _seem_to_bounce(sde: Sde, i: int) -> NDArray[np.bool_]:
    """The entries whose drift ends and reverses with the variables that could be momenta."""
    domain = sde.domain
    is_free = (np.isinf(sde.limits).all(axis=0) & (domain.periods == 0))[:, None]
    ahead, at_rest, back = (
        domain.entries(sde.drift[i], np.where(is_free, sign, 1) * domain.typical)
        for sign in (1, 0, -1)
    )
    return np.any(ahead * back < 0, axis=1) & ~at_rest.any(axis=1)


def _reversed_by(sde: Sde, i: int) -> list[sp.Symbol]:
    """The variables whose reversal reverses the drift of this one: each alone, or all together."""
    x, drift, domain = sde.state[i], sde.drift[i], sde.domain
    # A heading is no momentum, even if it is not listed as periodic.
    held = symbols_in(drift) - symbols_in(x, *drift.atoms(sp.sin, sp.cos))
    momenta = [p for p in sde.state if p in held and not sde.is_periodic(sde.index[p])]

    def reverses(*symbols: sp.Symbol) -> bool:
        return vanishes(domain, drift + substitution({p: -p for p in symbols})(drift)).is_yes

    return list(filter(reverses, momenta)) or (momenta if reverses(*momenta) else [])


def _momentum(sde: Sde, i: int, is_open: NDArray[np.bool_]) -> int | None:
    """The variable that changes sign when one of these entries meets a wall, if they bounce."""
    momenta = _reversed_by(sde, i)
    # In an array, some entries may have momenta although the whole has none.
    in_part = bool(sde.shapes[i]) and np.any(_seem_to_bounce(sde, i) & is_open)
    if not (momenta or in_part or _entries_with(sde, i, "bounce").any()):
        return None
    entries = symbols_in(*(leaf for leaf in leaves(sde.drift[i]) if not leaf.is_Symbol))
    if len(momenta) == 1 and momenta[0] not in entries:
        j = sde.index[momenta[0]]
        if sde.shapes[j] == sde.shapes[i] and j not in sde.walls:
            return j
    own = ", in an array of the same shape" * bool(sde.shapes[i])
    raise InputError(
        f"reflecting: {sde.family_names[i]!r} can bounce only if its drift is set by one momentum "
        f"of its own, which has no walls{own}; write the model in such variables, or write "
        "[lower, upper, stop] if it stays at a wall until its drift points inwards."
    )


def _resolved(sde: Sde, i: int) -> Walls:
    """The walls of a symbol, with what each entry does there."""
    walls, noiseless = sde.walls[i], _noiseless(sde, i)
    is_noiseless = _where(sde, noiseless)
    if np.any(is_said := _entries_with(sde, i, "bounce", "stop") & ~is_noiseless):
        raise InputError(
            f"reflecting: {sde.state_names[sde.rows[i][is_said.argmax()]]!r} has noise, so its "
            "walls reflect it; 'bounce' and 'stop' are for a variable without noise."
        )
    is_open = _entries_with(sde, i, "", "bounce") & is_noiseless
    momentum = _momentum(sde, i, is_open) if is_open.any() else None
    says_stop = compare(walls.rule, ">=", sp.Integer(RULES.index("stop")))
    stops = noiseless if momentum is None else says_stop
    is_walled = _entries_with(sde, i, *RULES)

    def simplest(mask: sp.Expr) -> sp.Expr:
        values = _where(sde, mask) & is_walled
        return mask if 0 < values.sum() < is_walled.sum() else sp.Integer(bool(values.any()))

    bounces = simplest(noiseless - stops)
    return replace(walls, stops=simplest(stops), bounces=bounces, momentum=momentum)


def with_momenta(sde: Sde) -> dict[int, Walls]:
    """The walls, each knowing which entries stop, and which bounce with which momentum."""
    walls, owners = {i: _resolved(sde, i) for i in sde.walls}, dict[int, int]()
    for i, own in walls.items():
        if own.momentum is not None and owners.setdefault(own.momentum, i) != i:
            names = (sde.family_names[k] for k in (owners[own.momentum], i, own.momentum))
            raise InputError(
                "reflecting: {!r} and {!r} cannot both bounce, since they share the momentum {!r}; "
                "write [lower, upper, stop] for one that stays at a wall.".format(*names)
            )
    return walls


@np.errstate(invalid="ignore")
def holds_only_on_a_wall(sde: Sde, i: int, coefficient: sp.Expr, *, stops: bool) -> bool:
    """Whether a comparison such as x <= 0 changes the coefficient on a wall, and not beside it.

    It asks either of the entries that stop, and so spend time on their walls, or of the others.
    """
    domain, x, rows = sde.domain, sde.state[i], sde.rows[i]
    closed = (n for n in nodes(coefficient) if isinstance(n, sp.Heaviside) and n.args[1] == 1)
    strict = {n: sp.Heaviside(n.args[0], 0, evaluate=False) for n in closed if x in symbols_in(n)}
    limits = np.where(_where(sde, sde.walls[i].stops) == stops, sde.limits[:, rows], np.nan)
    for side, inwards in zip(limits[..., None], (1, -1), strict=True) if strict else ():
        on_wall, inside = domain.typical.copy(), domain.typical.copy()
        on_wall[rows] = np.where(np.isfinite(side), side, on_wall[rows])
        inside[rows] = on_wall[rows] + inwards * _JUST_INSIDE * np.abs(domain.typical[rows]).max()
        there, beside = (domain.entries(coefficient, points) for points in (on_wall, inside))
        without = domain.entries(substitution(strict)(coefficient), on_wall)
        if np.any(np.abs(beside - without) < np.abs(there - without) / 2):
            return True
    return False


def wall_warnings(sde: Sde) -> Iterator[str]:
    """A sentence on walls that have two readings, and on comparisons that hold only on a wall."""
    guessed = (
        i for i, w in sde.walls.items() if any(_entries_with(sde, i, "") & _where(sde, w.bounces))
    )
    if names := [repr(sde.family_names[i]) for i in guessed]:
        yield (
            f"reflecting does not say what happens to {listed(names)} at a wall, so it "
            "is taken to bounce, as a particle does whose momentum changes sign; write "
            "[lower, upper, bounce] for that, or [lower, upper, stop] if it stays there until its "
            "drift points inwards, as a full store does."
        )
    for coefficient, what in sde.coefficients.items():
        for i in sde.walls:
            if holds_only_on_a_wall(sde, i, coefficient, stops=False):
                yield (
                    f"The {what.removeprefix('the ')} has a comparison that holds only on a wall "
                    f"of {sde.family_names[i]!r}, which spends no time there, so it counts for "
                    "nothing; compare with a level inside the wall."
                )
                break


def check_walls(sde: Sde) -> None:
    """Refuse walls that enclose nothing, stand on a circle, or leave the start outside."""
    if not sde.walls:
        return
    domain = sde.domain
    rows = zip(sde.state_names, *sde.limits, domain.periods, domain.centre, strict=True)
    for name, lower, upper, period, start in rows:
        pair = f"[{lower:.10g}, {upper:.10g}]"
        if np.isnan([lower, upper]).any():
            raise InputError(f"reflecting: a wall of {name!r} has no value with these parameters.")
        if not lower < upper:
            raise InputError(
                f"reflecting: the walls of {name!r} are {pair}, but the first must lie below the "
                "second."
            )
        if period and np.isfinite([lower, upper]).any():
            raise InputError(f"reflecting: {name!r} is also periodic; give it walls or a period.")
        if not lower <= start <= upper:
            raise InputError(
                f"reflecting: {name!r} starts at {start:.10g}, outside its walls {pair}; "
                f"{'change' if domain.has_initial else 'set'} 'initial'."
            )
