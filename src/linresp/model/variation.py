"""What a varied parameter changes, also where it moves a jump or the chain rule has no value.

At x = 0 the derivative of xⁿ in n is 0·∞, and gets its limit. At k = 0 that of σ = √k in k is
infinite, but that of σσᵀ is not, so k can be pushed to the side where σ is real.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import SWITCHES, ExpressionError, checked, nodes, symbols_in
from linresp.expressions.differential import TINY, derivative, differential, substitution
from linresp.expressions.numeric import evaluate
from linresp.model.sde import MOVES_A_WALL, SWITCHES_ON_NOISE, S, Sde, Variation, places
from linresp.properties.domain import Array, Domain
from linresp.properties.smoothness import is_at_threshold, jumps

#: A limit stays the same under a guard this much wider, which rounding still hides.
_WIDER = 10**50
#: What even that guard leaves of a limit of 0.
_NOTHING = 1e-20
#: Two small changes of a parameter, as shares of it unless it is 0. The second is the smaller.
_NUDGES = (1e-8, 1e-12)


def variation_of(
    sde: Sde, parameter: sp.Symbol, total: bool | None, what: str, may_be_unused: bool
) -> Variation:
    """The derivatives in a parameter. `what` begins a refusal."""
    if parameter in symbols_in(*sde.period_formulas):
        raise InputError(
            f"{what}, which also enters a period; rescale that variable to a fixed period."
        )
    held = {k: f for k, f in sde.observables.items() if parameter in symbols_in(f)}
    parts = (*sde.drift, *sde.noise_entries, *(sde.start_formulas or ()), *places(sde.walls))
    if not (parameter in symbols_in(*parts) or (total and held) or may_be_unused):
        remedy = "; for its part in an observable, add total: true" if held else ""
        raise InputError(f"{what}, which does not appear in the drift or the diffusion{remedy}.")

    def slope(expression: sp.Expr, part: str, is_needed: bool = True) -> sp.Expr:
        try:
            return checked(derivative(expression, parameter))
        except ExpressionError as error:
            if is_needed:
                raise InputError(f"{what}, but the derivative of {part} {error}.") from None
            return sp.nan

    rows = [{k: d for k, e in row.items() if (d := slope(e, "σ")) != 0} for row in sde.noise_rows]
    own = {k: slope(f, f"observable {k!r}", bool(total)) for k, f in held.items()}
    direct, unsaid = own if total else {}, own if total is None else {}
    field = tuple(slope(entry, "the drift") for entry in sde.drift)
    return Variation(field, rows if any(rows) else (), direct, unsaid, parameter, bool(total))


def _may_be_singular(slope: sp.Expr) -> bool:
    return any(isinstance(n, sp.log) or (n.is_Pow and not n.exp.is_positive) for n in nodes(slope))


def _side(domain: Domain, entry: sp.Expr, parameter: sp.Symbol, is_kick: bool) -> int:
    """The side to which a parameter can move so that σ² changes at a finite rate, or else 0."""
    values, value = domain.values(entry, domain.typical), domain.parameters[parameter]

    def rate(nudge: float) -> float:
        before, after = (
            evaluate([entry], values | {parameter: p}, domain.typical.shape[1:])
            for p in (value, value + nudge)
        )
        # A kick holds other noises too, which are independent of the one that is switched on.
        rates = np.abs(((after - before) ** 2 if is_kick else after**2 - before**2) / nudge)
        # The root may lose its value at a few states, such as a count below 0, but not at most.
        return np.nanmax(rates) if np.isnan(rates).sum() <= np.sum(rates > 0) / 2 else np.nan

    for side in (1, -1):
        wide, narrow = (rate(side * nudge * (abs(value) or 1)) for nudge in _NUDGES)
        if narrow <= 2 * wide:
            return side
    return 0


def _regular(sde: Sde, label: str, domain: Domain, everywhere: bool) -> Variation:
    """The forcing's variation, with limits in place of the derivatives that have no value."""
    variation = sde.variations[label]
    guarded = differential({variation.parameter: sp.S.One}, guards=True)
    wider, sides = substitution({TINY: TINY * _WIDER}), set()

    def has_value(slope: sp.Expr, at: Array) -> bool:
        """A guard turns an infinity into a number, but one that depends on the guard."""
        near, nearer = (domain.entries(e, at) for e in (wider(slope), slope))
        return np.allclose(near, nearer, atol=_NOTHING) and bool(np.isfinite(nearer).all())

    def limit(coefficient: sp.Expr, slope: sp.Expr) -> sp.Expr:
        if not _may_be_singular(slope):
            return slope
        points = np.hstack([domain.starts, domain.probes]) if everywhere else domain.starts
        return next((s for s in (slope, guarded(coefficient)) if has_value(s, points)), slope)

    def noise_limit(entry: sp.Expr, slope: sp.Expr) -> sp.Expr:
        if _may_be_singular(slope) and not has_value(guarded(entry), domain.typical):
            sides.add(_side(domain, entry, variation.parameter, bool(sde.shared_noises)))
        return limit(entry, slope)

    def of_observables(slopes: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        return {name: limit(sde.observables[name], slope) for name, slope in slopes.items()}

    rows = zip(sde.noise_rows, variation.noise, strict=False)
    noise = [{k: noise_limit(row[k], slope) for k, slope in own.items()} for row, own in rows]
    if sides not in (set(), {1}, {-1}):
        raise InputError(
            f"forcing {label!r} varies a parameter at a value where the noise's variance has no "
            "finite derivative; give the parameter a value away from that point."
        )
    return replace(
        variation,
        drift=tuple(map(limit, sde.drift, variation.drift)),
        noise=noise or variation.noise,
        direct=of_observables(variation.direct),
        unsaid=of_observables(variation.unsaid),
        side=sum(sides),
    )


def with_limits(sde: S, *, everywhere: bool) -> S:
    """The model with each such derivative mended, if it has no value at the start.

    With `everywhere`, also if it has none at some other point where the model is defined.
    """
    varied = (label for label, v in sde.variations.items() if v.parameter is not None)
    domain = sde.altered(variations={}).domain
    variations = sde.variations | {k: _regular(sde, k, domain, everywhere) for k in varied}
    return sde if variations == sde.variations else sde.altered(variations=variations)


def with_moved_jump(sde: Sde, label: str) -> Variation:
    """The forcing's variation, saying whether it moves a jump at the model's values."""
    domain, variation = sde.domain, sde.variations[label]
    if (parameter := variation.parameter) is None:
        return variation
    found = ""
    followers = [("the drift", b) for b in sde.drift]
    followers += [("the diffusion", e) for e in sde.noise_entries]
    followers += sde.named_entries("observables") if variation.total else ()
    for part, expression in followers:
        if parameter not in domain.symbols(expression):
            continue
        if is_at_threshold(domain, expression, parameter):
            raise InputError(
                f"forcing {label!r} varies a parameter at the very value where {part} switches "
                "from one formula to another: no derivative exists."
            )
        if not (found or (answer := jumps(domain, expression, parameter)).is_no):
            found = f"{'moves' if answer.is_yes else 'may move'} a jump in {part}"
    if not found and parameter in symbols_in(*places(sde.walls)):
        found = MOVES_A_WALL
    found = found or SWITCHES_ON_NOISE * bool(variation.side)

    def has_slope(observable: sp.Expr) -> bool:
        is_continuous = jumps(domain, observable, parameter).is_no
        return is_continuous and not is_at_threshold(domain, observable, parameter)

    unsaid = {
        name: slope if variation.direction is None and has_slope(sde.observables[name]) else sp.nan
        for name, slope in variation.unsaid.items()
    }
    switches = (n for n in nodes(*sde.drift, *sde.noise_entries) if isinstance(n, SWITCHES))
    moves = any(parameter in domain.symbols(n) and domain.holds_state(n) for n in switches)
    is_pushed = moves or bool(found)
    return replace(
        variation,
        unsaid=unsaid,
        moved_jump=found,
        is_pushed_itself=is_pushed,
        is_pushed_in_observables=is_pushed and variation.total,
    )


def kink_warnings(sde: Sde) -> Iterator[str]:
    """A warning for each forcing whose parameter sits on a kink, as k = 0 does in max(k, 0)."""
    for label, variation in sde.variations.items():
        noise = (slope for row in variation.noise for slope in row.values() if not variation.side)
        slopes = (*variation.drift, *noise, *variation.direct.values())
        if (p := variation.parameter) and any(is_at_threshold(sde.domain, s, p) for s in slopes):
            yield (
                f"The forcing {label!r} varies a value that is on a kink of abs, min or max, so "
                "its response is the mean of those to a rise and to a fall; move it off the kink "
                "to get one of them."
            )
