"""The likelihood ratio with a window: θ times the weight of the recent past alone."""

from __future__ import annotations

from linresp.estimators.chains import ProgramBuilder
from linresp.estimators.products import ProductEstimator
from linresp.methods import Scheme, build_step, correction_term


class Windowed(ProductEstimator):
    """It needs a forcing that the noise can mimic, and no derivative of θ."""

    name = "windowed"
    takes_weight = True

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        model, name = builder.model, self.weight or scheme.weights[0]
        step = build_step(model, scheme, [name])
        builder.add_chain(step)
        builder.add_sums(builder.observables)
        weights = step.weights[name]
        added = [correction_term(model, w, f) for f in model.observables.values() for w in weights]
        self.add_products(builder, [weight.increment for weight in weights], added)
