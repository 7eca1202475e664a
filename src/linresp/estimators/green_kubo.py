"""The Green–Kubo formula: the time integral of θ's correlation with the conjugate flux."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from linresp.engine import Variable
from linresp.estimators.chains import ProgramBuilder
from linresp.estimators.windowed import ProductEstimator
from linresp.methods import STEP, Scheme, build_step
from linresp.methods.conjugate_flux import conjugate_fluxes
from linresp.model import Model


def _causal_terms(builder: ProgramBuilder, fluxes: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Take back what a block's product gains by pairing θ with later values of the flux.

    Half of the simultaneous term stays, which makes the time integral a trapezoid rule.
    """
    terms: list[sp.Expr] = []
    for i, observable in enumerate(builder.observables):
        so_far = sp.Symbol(f"in_block{i}", real=True)
        builder.variables.append(Variable(so_far, so_far + observable, sp.S.Zero, resets=True))
        terms.extend(-STEP * flux * (so_far + observable / 2) for flux in fluxes)
    return terms


class GreenKubo(ProductEstimator):
    """The Green–Kubo estimator, which needs detailed balance and serves for comparison."""

    name = "green-kubo"
    is_automatic = False

    @classmethod
    def model_for(cls, model: Model) -> Model:
        return model.written_out("Green–Kubo")

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        fluxes = conjugate_fluxes(builder.model)
        builder.add_observed(build_step(builder.model, scheme, []))
        self.add_products(builder, [STEP * flux for flux in fluxes], _causal_terms(builder, fluxes))
