"""The natural sizes of a push and of a response, whatever the model's units."""

from __future__ import annotations

import itertools

import numpy as np
import sympy as sp

from linresp.estimators.chains import alike
from linresp.estimators.moments import (
    TINY,
    Array,
    fixed_random,
    less_mean,
    or_infinite,
    root_mean_square,
)
from linresp.expressions.adjoint import gradient
from linresp.expressions.arrays import dot
from linresp.expressions.numeric import split_rows
from linresp.model import Model
from linresp.model.formulas import Formulas
from linresp.model.sde import Rows, Variation
from linresp.transforms.perturbation import perturbed, push_symbol, sweeping_push

#: A mean is rounded to about this share of itself.
MEAN_ROUNDING = 1e-13
#: What control variates that are exact may leave of a mean of 0, as a share of θ's spread.
_RESIDUE = 1e-11
#: A variable is at rest if its variance is below these shares of the largest in its array, or of
#: its own squared size.
_BESIDE_OTHERS, _BESIDE_ITSELF = 1e-6, 1e-16
#: A push so small that a noise which it switches on has a variance in proportion.
_UNIT = 1e-10
#: So many random projections give a size to a tenth.
_PROBES = 64


def largest_in_array(model: Model, sizes: Array) -> Array:
    """Replace the size of each entry of the state by the largest in its array."""
    return np.concatenate([np.full(len(rows), sizes[rows].max()) for rows in model.rows])


def _variances(model: Model, states: Array) -> Array:
    """Each variable's variance. One at rest takes its array's, its squared size, or infinity."""
    variances = states.var(axis=1)
    squares = np.mean(states**2, axis=1)
    largest = largest_in_array(model, variances)
    variances = np.where(variances < _BESIDE_OTHERS * largest, largest, variances)
    return or_infinite(np.where(variances < _BESIDE_ITSELF * squares, squares, variances))


def moving_spreads(model: Model, states: Array) -> Array:
    """A scale for each variable that differs between the states by more than rounding, else 0."""
    moves = states.var(axis=1) > _BESIDE_ITSELF * np.mean(states**2, axis=1)
    return np.where(moves, np.sqrt(_variances(model, states)), 0)


def noise_squares(rows: Rows) -> list[sp.Expr]:
    """The sum of the squares along each row of noise."""
    return [sp.Add(*(entry**2 for entry in row.values())) for row in rows]


def noise_variances(model: Model, rows: Rows, states: Array) -> Array:
    """The mean variance that these rows of noise give each variable in unit time."""
    return model.evaluate_field(noise_squares(rows), states).mean(axis=-1)


def widest_pushes(model: Model, states: Array) -> Array:
    """The ε of each forcing that changes some variable's noise by half; infinite if none does.

    Beyond it, σ − εδσ nears 0 and turns back, and the bias no longer grows as ε².
    """
    own = or_infinite(noise_variances(model, model.noise_rows, states))
    shares = [
        np.max(noise_variances(model, v.noise, states) / own) if v.noise and not v.side else 0
        for v in model.variations.values()
    ]
    with np.errstate(divide="ignore"):
        return 0.5 / np.sqrt(shares)


def natural_pushes(model: Model, states: Array, time: float, *, each: bool = False) -> Array:
    """The ε of each forcing that in one relaxation time does as much as the noise.

    That is to the whole state, or with `each` to the variable that feels it most. For a push on all
    of N particles the two differ by √N.
    """
    # What the noise adds to a variable's variance in that time; without noise, the variance.
    reaches = time * noise_variances(model, model.noise_rows, states)
    # The floor leaves room to divide by it.
    reaches = np.where(reaches, reaches, _variances(model, states)) + 1e-290
    pushes = []
    for forcing, variation in model.variations.items():
        effects = np.mean(model.evaluate_field(variation.drift, states) ** 2, axis=1) * time**2
        own = reaches
        if variation.side:
            # The variance grows as ε, and not as ε².
            pushed = perturbed(model, {forcing: push_symbol(0)})
            pushed = pushed.altered({push_symbol(0): variation.side * _UNIT})
            pairs = zip(pushed.noise_rows, model.noise_rows, strict=True)
            added = [{k: entry - row[k] for k, entry in new.items()} for new, row in pairs]
            kicks = time * noise_variances(pushed, added, states) / _UNIT
            # A species that has died out has no scale but one molecule, where drift meets noise.
            molecules = kicks**2 / or_infinite(effects)
            own = np.where(reaches > _BESIDE_OTHERS * molecules, reaches, molecules)
            own = np.where(np.isinf(own) & (molecules > 0), molecules, own)
            effects += kicks**2 / own
        elif variation.noise:
            # A change δσ changes the variance by 2σδσ, and that 2 is squared here.
            effects += 4 * time * noise_variances(model, variation.noise, states)
        effect = (np.max if each else np.sum)(effects / own)
        smooth = effect**-0.5 if effect else np.inf
        pushes.append(min(smooth, sweeping_push(model, forcing, states)))
    return np.where(np.isinf(pushes), 1.0, pushes)


def _entry_shares(model: Model, variation: Variation, states: Array) -> Array:
    """How strongly each entry of a table pushes, against the push along its direction."""
    if variation.direction is None:
        return np.ones(1)
    # The mean square of a random projection is the square of the whole.
    probes, states = alike("probe", model), states[:, :_PROBES]
    draws = fixed_random().standard_normal(states.shape) / _variances(model, states)[:, None] ** 0.5
    fields = [variation.drift, [sp.Add(*row.values()) for row in variation.noise]]
    pairs = (pair for field in fields for pair in zip(field, probes, model.shapes, strict=False))
    slopes = gradient(sp.Add(*itertools.starmap(dot, pairs)), variation.direction)
    sizes = root_mean_square(model.altered(split_rows(probes, draws)).evaluate([slopes], states))
    direction = model.parameter_values[variation.direction].ravel()
    shares = sizes / (np.linalg.norm(sizes * direction) or 1) if sizes.any() else 1.0
    # A gradient that is the same in all entries may have lost the table's shape.
    return np.broadcast_to(shares, direction.shape)


def natural_sizes(model: Model, states: Array, time: float) -> Array:
    """The responses that would move each observable by its spread, at the natural pushes."""
    spreads = model.observe(states).std(axis=1)
    # A scale needs no more states than these.
    pushes = natural_pushes(model, states[:, :1024], time)
    pairs = zip(model.variations.values(), pushes, strict=True)
    return np.outer(spreads, np.hstack([_entry_shares(model, v, states) / p for v, p in pairs]))


def with_formula_sizes(formulas: Formulas, states: Array, sizes: Array) -> Array:
    """Append the formulas' natural sizes: their spread if each input varies as its θ does."""
    if not formulas.model.quantities.formulas:
        return sizes
    gaps = less_mean(formulas.model.observe(states))
    scores = gaps / (gaps.std(axis=1, keepdims=True) + TINY)
    changes = formulas.changes(gaps, sizes[..., None] * scores[:, None])
    return np.concatenate([sizes, changes.std(axis=-1)])


def with_formula_rounding(formulas: Formulas, states: Array, rounding: Array) -> Array:
    """Append the formulas' rounding errors, to which those of the means add."""
    if not formulas.model.quantities.formulas:
        return rounding
    spreads = formulas.model.observe(states).std(axis=1)
    return formulas.errors(MEAN_ROUNDING * np.abs(formulas.means) + _RESIDUE * spreads, rounding)
