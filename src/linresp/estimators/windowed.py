"""The likelihood ratio with a window: θ times the weight of the recent past alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from linresp.engine import Records, Schedule
from linresp.estimators.chains import ProgramBuilder, direct_terms, table_rows
from linresp.estimators.interface import SteadyEstimator
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Timeline, sums_since
from linresp.methods import Scheme, build_step, correction_term


class ProductEstimator(SteadyEstimator):
    """Correlates each observable with the recent increments of each forcing's weight.

    Time is cut into blocks. A window of L blocks pairs each θ_n with the weight of its own block
    and of the L before it, so every θ_n looks back at least L blocks.
    """

    takes_window = True
    curve = "window"

    def add_products(
        self, builder: ProgramBuilder, increments: Sequence[sp.Expr], added: Sequence[sp.Expr]
    ) -> None:
        """The averages of `added`, by observable and then by forcing, join the estimate."""
        weights = range(len(builder.sums), len(builder.sums) + len(increments))
        builder.add_sums(increments)
        added = [a + b for a, b in zip(added, direct_terms(builder.model), strict=True)]
        self._added = builder.add_table(added) if any(term != 0 for term in added) else None
        builder.products += itertools.product(range(len(builder.observables)), weights)
        self._products = table_rows(builder.model, [builder.sums[a] for a, _ in builder.products])

    def schedule(self, timeline: Timeline, spans: Sequence[int]) -> Schedule:
        return Schedule(timeline.records(), timeline.block, tuple(w + 1 for w in spans))

    def totals(self, records: Records, begin: int) -> Array:
        totals = (records.products[-1] - records.products[begin])[:, self._products]
        if self._added is not None:
            totals += sums_since(records, begin)[self._added]
        return np.moveaxis(totals, 0, -2)


def split_window(steps: int) -> tuple[int, int]:
    """(steps in a block, blocks in the window) that cover `steps` with little to spare.

    Long blocks are cheap, but add half their length to the window's variance.
    """
    # A window has 4 to 8 blocks, or as few as 2 if it is short. At most 1000 lengths are tried.
    longest = max(1, steps // 4, min(steps // 2, 5))
    shortest = max(1, steps // 8, longest - 1000)
    # The fewest spare steps win, and a block of under 4 steps counts as one more.
    block = min(range(shortest, longest + 1), key=lambda b: (-steps % b + (b < 4), -b))
    return block, math.ceil(steps / block)


class Windowed(ProductEstimator):
    """The windowed likelihood ratio. It needs a forcing that the noise can mimic, and no ∇θ."""

    name = "windowed"
    takes_weight = True

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        model, name = builder.model, self.weight or scheme.weights[0]
        step = build_step(model, scheme, [name])
        builder.add_observed(step)
        weights = step.weights[name]
        added = [correction_term(model, w, f) for f in model.observables.values() for w in weights]
        self.add_products(builder, [weight.increment for weight in weights], added)
