"""Schemes and weights. Each is written once, as the SymPy expressions of one step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import symbols_in
from linresp.methods.baoab import BAOAB, RESCALED_BAOAB, score_weight
from linresp.methods.calculus import along, by_symbol
from linresp.methods.euler import EULER, plain_weight
from linresp.methods.heun import HEUN
from linresp.methods.modified import modified_weight, uncorrected_weight
from linresp.methods.platen import PLATEN2
from linresp.methods.reflection import left_to_reflect, reflected
from linresp.methods.step import (
    ROOT_STEP,
    STEP,
    Scheme,
    Step,
    Weight,
    count_steps,
    normals,
    second_normals,
)
from linresp.methods.taylor import TAYLOR2, taylor_weight
from linresp.model import Model

#: What the docs show, and what is passed on from `step`.
__all__ = ["ROOT_STEP", "SCHEMES", "STEP", "WEIGHTS", "Scheme", "Step", "build_step", "count_steps"]

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme for scheme in (EULER, TAYLOR2, HEUN, PLATEN2, BAOAB, RESCALED_BAOAB)
}

#: Name → (builder, the best order that the weight allows).
WEIGHTS: dict[str, tuple[Callable[[Model, Scheme, str], Weight], int]] = {
    "plain": (plain_weight, 1),
    "modified": (modified_weight, 2),
    "modified-uncorrected": (uncorrected_weight, 1),
    "taylor": (taylor_weight, 2),
    "score": (score_weight, 2),
}


def find_scheme(scheme: str | Scheme) -> Scheme:
    """The scheme with that name, or the scheme itself."""
    if isinstance(scheme, Scheme):
        return scheme
    if scheme not in SCHEMES:
        raise InputError(f"Unknown scheme {scheme!r}; choose from {', '.join(SCHEMES)}.")
    return SCHEMES[scheme]


def response_order(scheme: str | Scheme, weight: str) -> int:
    """The order in h of the response's bias, on a generic model."""
    return min(find_scheme(scheme).order, WEIGHTS[weight][1])


def model_for(model: Model, methods: Iterable[tuple[str | Scheme, str | None]]) -> Model:
    """The model, written out if one of these schemes or weights knows no arrays."""
    for scheme, weight in methods:
        if not find_scheme(scheme).takes_arrays:
            return model.written_out(f"The {find_scheme(scheme).name} scheme")
        if weight in ("modified", "modified-uncorrected"):
            return model.written_out(f"The {weight} weight")
    return model


def build_step(model: Model, scheme: str | Scheme, weights: Sequence[str] | None = None) -> Step:
    """Apply a scheme and weights (by default the scheme's own) to a model."""
    scheme = find_scheme(scheme)
    names = scheme.weights[:1] if weights is None else weights
    for name in names:
        if name not in scheme.weights:
            raise InputError(
                f"The {scheme.name} scheme has no weight {name!r}; "
                f"choose from {', '.join(scheme.weights)}."
            )
    model = model_for(model, [(scheme, name) for name in (None, *names)])
    ends = by_symbol(model, scheme.advance(model))
    update = tuple(reflected(model, ends, left_to_reflect(model, scheme)).values())
    built = {
        name: tuple(WEIGHTS[name][0](model, scheme, forcing) for forcing in model.forcings)
        for name in names
    }
    increments = [weight.increment for group in built.values() for weight in group]
    used = symbols_in(*update, *increments)
    drawn = tuple(g for g in normals(model) + second_normals(model) if g in used)
    signs = tuple(sorted((v for v in used if v.name.startswith("V")), key=str))
    return Step(model, scheme, update, built, drawn, signs)


def build_steps(
    model: Model, methods: Sequence[tuple[str | Scheme, str]]
) -> dict[str | Scheme, Step]:
    """One step for each scheme among some (scheme, weight) pairs, carrying all of its weights."""
    return {
        scheme: build_step(model, scheme, [weight for s, weight in methods if s == scheme])
        for scheme in dict.fromkeys(scheme for scheme, _ in methods)
    }


def correction_term(model: Model, weight: Weight, observable: sp.Expr) -> sp.Expr:
    """The function of X_n whose time average is added to the estimate."""
    return sp.S.Zero if weight.correction is None else along(model, weight.correction, observable)
