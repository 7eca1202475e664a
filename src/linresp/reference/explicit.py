"""The means of ∂θ/∂parameter: what a parameter does to an observable whose formula holds it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.errors import InputError, RunError
from linresp.model import Model
from linresp.reference.grid import Array
from linresp.reference.projection import split_constant
from linresp.reference.refinement import Quantity

#: A function's mean, its natural size and its error. It raises where there is none.
Average = Callable[[sp.Expr, str], tuple[Array, Array, Array]]
#: A mean that only serves a warning is given if its relative error is below this.
_ROUGHLY = 1e-3


def explicit_means(
    model: Model, average: Average, leading: tuple[int, ...] = ()
) -> dict[str, Quantity]:
    """`direct` and `unsaid`, each [*leading, observable, forcing].

    Nobody asked for `unsaid`, so where it fails its error is infinite, and nothing is refused.
    """
    tables = np.zeros((2, 3, *leading, len(model.observables), len(model.variations)))
    for j, (forcing, variation) in enumerate(model.variations.items()):
        for i, name in enumerate(model.observables):
            asked = name in variation.direct
            slope = variation.direct[name] if asked else variation.unsaid.get(name)
            if slope is None:
                continue
            value, scale, error = tables[0 if asked else 1]
            constant, rest = split_constant(model, slope)
            what = f"the derivative of observable {name!r} under forcing {forcing!r}"
            try:
                if not np.isfinite(constant):
                    raise InputError(f"The reference solver needs {what}, which is not finite.")
                value[..., i, j], scale[..., i, j], error[..., i, j] = average(rest, what)
            except (InputError, RunError):
                if asked:
                    raise
                error[..., i, j] = np.inf
            else:
                value[..., i, j] += constant
                scale[..., i, j] += 1e-3 * abs(constant)
                error[..., i, j] += 1e-15 * abs(constant)
    direct, unsaid = (Quantity(*table) for table in tables)
    return {"direct": direct, "unsaid": replace(unsaid, optional=True)}


def where_known(unsaid: Quantity) -> Array:
    """The values, with NaN in place of those that did not settle."""
    return np.where(unsaid.error <= _ROUGHLY * unsaid.scale, unsaid.value, np.nan)
