"""What one forcing changes: the drift, and through a parameter also the noise and θ."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from linresp.errors import InputError
from linresp.expressions import algebra
from linresp.expressions.adjoint import quadratic_mean
from linresp.expressions.arrays import like, shape_of
from linresp.expressions.differential import derivative, differential

Vector = tuple[sp.Expr, ...]
#: The entries of each row of σ that are not zero.
Rows = Sequence[Mapping[int, sp.Expr]]
#: A `Variation.moved_jump`, since here too only a push of the parameter itself will do.
SWITCHES_ON_NOISE = "switches on a noise"


@dataclass(frozen=True)
class Variation:
    """The derivatives in ε of a model's parts.

    Attributes:
        drift: δb, which is F.
        noise: δσ, or nothing where σ stays as it is.
        direct: observable → ∂θ/∂parameter, whose mean `total: true` adds to the response.
        unsaid: the same where `total` was left out, so that a warning can give the total.
            It is NaN where the parameter moves a jump of θ.
        parameter: the symbol that is varied, or None for a field.
        total: whether θ follows the parameter.
        moved_jump: says so, if the parameter moves a jump or may. The derivatives above then
            lack a delta function, and only a push of the parameter itself gives the response.
        is_pushed_itself: whether a finite push changes the parameter, and not b + εF. That is also
            better where it moves a continuous switch, at which F would jump.
        is_pushed_in_observables: whether θ then follows the push, which replaces `direct`.
        side: 1 or −1 if the parameter switches on a noise, and so can move only to that side.
            δσ is then infinite, and only its product with σ has a value.
        follows_start: whether the parameter's move of the start is already part of all this.
    """

    drift: Vector
    noise: Rows
    direct: Mapping[str, sp.Expr]
    unsaid: Mapping[str, sp.Expr]
    parameter: sp.Symbol | None = None
    total: bool = False
    moved_jump: str = ""
    is_pushed_itself: bool = False
    is_pushed_in_observables: bool = False
    side: int = 0
    follows_start: bool = False

    def rewritten(self, rule: Callable[[sp.Expr], sp.Expr]) -> Variation:
        """With the rule applied to every expression."""
        direct, unsaid = ({k: rule(f) for k, f in d.items()} for d in (self.direct, self.unsaid))
        noise = [{k: rule(entry) for k, entry in row.items()} for row in self.noise]
        drift = tuple(map(rule, self.drift))
        return replace(self, drift=drift, noise=noise, direct=direct, unsaid=unsaid)

    @classmethod
    def of_parameter(
        cls,
        parameter: sp.Symbol,
        total: bool | None,
        drift: Vector,
        noise: Rows,
        observables: Mapping[str, sp.Expr],
        what: str,
        elsewhere: Vector = (),
    ) -> Variation:
        """`what` begins a refusal. A parameter may also act `elsewhere`: on the start or a wall."""
        entries = [entry for row in noise for entry in row.values()]
        held = {k: f for k, f in observables.items() if parameter in algebra.symbols_in(f)}
        if parameter not in algebra.symbols_in(*drift, *entries, *elsewhere) and not (
            total and held
        ):
            raise InputError(f"{what}, which does not appear in the drift or the diffusion.")

        def slope(expression: sp.Expr, part: str) -> sp.Expr:
            try:
                return algebra.checked(derivative(expression, parameter))
            except algebra.ExpressionError as error:
                raise InputError(f"{what}, but the derivative of {part} {error}.") from None

        rows = [{k: d for k, e in row.items() if (d := slope(e, "σ")) != 0} for row in noise]
        direct: dict[str, sp.Expr] = {}
        unsaid: dict[str, sp.Expr] = {}
        for label, observable in ({} if total is False else held).items():
            try:
                (direct if total else unsaid)[label] = slope(observable, f"observable {label!r}")
            except InputError:
                if total:
                    raise
                unsaid[label] = sp.nan
        field = tuple(slope(entry, "the drift") for entry in drift)
        return cls(field, rows if any(rows) else (), direct, unsaid, parameter, bool(total))


def ito_drift(state: Sequence[sp.Symbol], drift: Vector, noise: Rows) -> Vector:
    """b + ½ Σ σʲᵏ ∂ⱼσⁱᵏ: the Itô drift of a Stratonovich equation whose σ has no jump."""
    index = {symbol: j for j, symbol in enumerate(state)}
    result: list[sp.Expr] = []
    for entry, row in zip(drift, noise, strict=True):
        if any(map(shape_of, state)):
            x, sigma = state[len(result)], sp.Add(*row.values())
            kick = like(x, "kick")
            term = quadratic_mean(kick * differential({x: kick})(sigma), {kick: sp.S.One})
            result.append(entry + sigma * term / 2)
            continue
        terms = (
            noise[index[x]].get(k, 0) * derivative(e, x)
            for k, e in row.items()
            for x in algebra.symbols_in(e) & index.keys()
        )
        result.append(algebra.checked(entry + sp.Add(*terms) / 2))
    return tuple(result)
