"""The paper's general recipe: a second-order weight for any weak second-order scheme in 1D.

The scheme is X_{n+1} = X_n + c₀ h^½ + c₁ h + c₂ h^{3/2} + R h², with one standard normal G.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import in_branches
from linresp.expressions.differential import derivative, substitution
from linresp.methods.calculus import generator
from linresp.methods.euler import girsanov_field
from linresp.methods.step import ROOT_STEP, STEP, Field, Scheme, Weight, normal
from linresp.model import Model

#: Power → coefficient.
Series = dict[int, sp.Expr]

#: The weights that a scheme built on the recipe can carry.
RECIPE_WEIGHTS = ("modified", "modified-uncorrected", "taylor", "plain")


def _collect(terms: Iterable[tuple[int, sp.Expr]]) -> Series:
    groups = defaultdict(list)
    for power, coefficient in terms:
        groups[power].append(coefficient)
    return {power: total for power, group in groups.items() if (total := sp.Add(*group)) != 0}


def multiply(factors: Iterable[Series], order: float = math.inf) -> Series:
    """The product, up to the power `order`."""
    product = {0: sp.S.One}
    for factor in factors:
        pairs = itertools.product(product.items(), factor.items())
        product = _collect((m + n, a * b) for (m, a), (n, b) in pairs if m + n <= order)
    return product


def _compose(node: sp.Expr, arguments: list[Series], order: int) -> Series:
    """Taylor's formula for a function of series, about their constant terms."""
    starts = [argument.get(0, sp.S.Zero) for argument in arguments]
    rests = [{n: c for n, c in argument.items() if n} for argument in arguments]
    moving = {sp.Dummy(real=True): i for i, rest in enumerate(rests) if rest}
    slots = {i: slot for slot, i in moving.items()}
    function = node.func(*(slots.get(i, start) for i, start in enumerate(starts)))
    at_start = {slot: starts[i] for slot, i in moving.items()}
    terms: list[tuple[int, sp.Expr]] = []
    for count in range(order + 1):
        for choice in itertools.product(moving, repeat=count):
            slope = substitution(at_start)(functools.reduce(derivative, choice, function))
            product = multiply((rests[moving[slot]] for slot in choice), order)
            terms += [(n, slope * c / math.factorial(count)) for n, c in product.items()]
    return _collect(terms)


def expand(expression: sp.Expr, symbol: sp.Symbol, order: int | None = None) -> Series:
    """The series in `symbol` about 0. Without an order, the expression must be a polynomial."""
    limit = math.inf if order is None else order

    def coefficient(power: int, node: sp.Expr) -> sp.Expr:
        return walk(node).get(power, sp.S.Zero)

    @functools.cache
    def walk(node: sp.Expr) -> Series:
        if not node.has(symbol):
            return {0: node}
        if node == symbol:
            return {1: sp.S.One}
        if node.is_Piecewise and not any(pair.cond.has(symbol) for pair in node.args):
            powers = sorted({n for pair in node.args for n in walk(pair.expr)})
            return {n: in_branches(node, functools.partial(coefficient, n)) for n in powers}
        parts = [walk(argument) for argument in node.args]
        if node.is_Add:
            return _collect(term for part in parts for term in part.items())
        if node.is_Mul:
            return multiply(parts, limit)
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return multiply([parts[0]] * int(node.exp), limit)
        if order is None:
            raise sp.PolynomialError(f"{node} is not a polynomial in {symbol}")
        return _compose(node, parts, order)

    return walk(expression)


@dataclass(frozen=True)
class Recipe:
    """The weight is ΔY = σ⁻¹F (G + γh)√h, and h·mean(`correction`·θ′) is added to the estimate.

    The paper also adds h·mean(d₂(θ − μθ)). A scheme of weak order 2 has d₂ = 0, since that is
    the condition on the third moment of its increment.
    """

    d1: sp.Expr
    d2: sp.Expr
    gamma: sp.Expr
    correction: sp.Expr


def _powers(expression: sp.Expr, noise: sp.Symbol) -> Series:
    try:
        return expand(sp.sympify(expression, strict=True), noise)
    except sp.PolynomialError:
        raise InputError(
            "The recipe needs coefficients that are polynomials in the normal G."
        ) from None


def _product_mean(factors: Iterable[Series]) -> sp.Expr:
    """The expectation of a product of polynomials in a standard normal."""
    terms = multiply(factors).items()
    return sp.Add(*(sp.factorial2(degree - 1) * c for degree, c in terms if degree % 2 == 0))


def _mean(expression: sp.Expr, noise: sp.Symbol) -> sp.Expr:
    return _product_mean([_powers(expression, noise)])


def second_order_recipe(
    c0: sp.Expr,
    c1: sp.Expr,
    c2: sp.Expr,
    *,
    state: sp.Symbol,
    noise: sp.Symbol,
    drift: sp.Expr,
    diffusion: sp.Expr,
    forcing: sp.Expr,
) -> Recipe:
    """Derive d₁, d₂, γ and the a-posteriori term from a scheme's coefficients.

    These are the paper's formulas, with the factor σ⁻² that its d₁ lacks.
    """
    b, sigma = sp.sympify(drift, strict=True), sp.sympify(diffusion, strict=True)
    if sp.simplify(c0 - sigma * noise) != 0:
        raise InputError("The recipe needs c₀ = σG.")
    # d₁ and d₂ are proportional to F. Leaving F out until the end keeps γ finite where F = 0.
    d1 = _mean(noise**4, noise) / 3
    d2 = (
        2
        * sp.expand(_mean(c1 * noise**2, noise) - (b + sigma * derivative(sigma, state)) * d1)
        / sigma**2
    )
    gamma = (d2 * b + d1 * derivative(b, state) - _mean(c2 * noise, noise) / sigma) * noise
    return Recipe(d1 * forcing, d2 * forcing, gamma, (d1 - sp.S.Half) * forcing)


def scalar_coefficients(model: Model, scheme: str) -> tuple[sp.Symbol, sp.Expr, sp.Expr]:
    """(x, b, σ) of a model with one variable and one noise."""
    if (model.dimension, model.noise_dimension) != (1, 1):
        raise InputError(
            f"The {scheme} scheme needs one variable and one noise, but this model has "
            f"{model.dimension} and {model.noise_dimension}; use --scheme taylor2."
        )
    return model.state[0], model.drift[0], model.diffusion[0][0]


def _require_second_order(model: Model, name: str, coefficients: Sequence[sp.Expr]) -> None:
    """The increment's moments must be the SDE's, up to terms in h³."""
    x, b, sigma = scalar_coefficients(model, name)
    # The terms of E[ΔX^k] = h L(y − x)^k + (h²/2) L²(y − x)^k, by k and by the power of √h.
    exact = {
        (1, 2): b,
        (1, 4): generator(model, b) / 2,
        (2, 2): sigma**2,
        (2, 4): b**2 + sigma**2 * derivative(b, x) + generator(model, sigma**2) / 2,
        (3, 4): 3 * sigma**2 * (b + sigma * derivative(sigma, x)),
        (4, 4): 3 * sigma**4,
    }
    series = {n: _powers(c, normal(0)) for n, c in enumerate(coefficients, start=1)}
    for moment, power in itertools.combinations_with_replacement(range(1, 6), 2):
        choices = (c for c in itertools.product(series, repeat=moment) if sum(c) == power)
        found = sp.Add(*(_product_mean(series[n] for n in choice) for choice in choices))
        if not model.vanishes(found - exact.get((moment, power), 0)):
            raise InputError(
                f"The {name} scheme is not of weak order 2: moment {moment} of its increment is "
                f"wrong at order h^{power / 2:g}."
            )


def recipe_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """Expand the scheme's step in √h, and apply the recipe."""
    x, b, sigma = scalar_coefficients(model, scheme.name)
    noise = normal(0)
    (update,) = scheme.advance(model)
    series = expand(update, ROOT_STEP, 4)
    c0, c1, c2, remainder = (series.get(n, sp.S.Zero) for n in (1, 2, 3, 4))
    recipe = second_order_recipe(
        c0,
        c1,
        c2,
        state=x,
        noise=noise,
        drift=b,
        diffusion=sigma,
        forcing=model.forcings[forcing][0],
    )
    _require_second_order(model, scheme.name, (c0, c1, c2, remainder))
    (direction,) = girsanov_field(model, forcing)
    increment = direction * (1 + recipe.gamma / noise * STEP) * ROOT_STEP * noise
    return Weight(increment, (STEP * recipe.correction,))


Coefficients = Callable[[sp.Symbol, sp.Expr, sp.Expr, sp.Symbol], tuple[sp.Expr, ...]]


def _advance(name: str, coefficients: Coefficients, model: Model) -> Field:
    x, b, sigma = scalar_coefficients(model, name)
    for key in ("drift", "diffusion"):
        model.require_smooth(key, f"the {name} scheme", "use --scheme euler, or smooth it")
    terms = list(coefficients(x, b, sigma, normal(0)))
    if len(terms) == 3:
        terms.append(generator(model, b) / 2)
    if len(terms) != 4:
        raise InputError(f"The {name} scheme must give 3 or 4 coefficients, not {len(terms)}.")
    return (x + sp.Add(*(c * ROOT_STEP**n for n, c in enumerate(terms, start=1))),)


def scalar_scheme(name: str, coefficients: Coefficients) -> Scheme:
    """A user's weak second-order scheme, to pass as `scheme=`. The recipe gives its weight.

    `coefficients(x, b, σ, G)` returns (c₀, c₁, c₂) or (c₀, c₁, c₂, R). R defaults to ½Lb.
    The scheme can be pickled for a process pool if that function can: a lambda cannot.
    """
    return Scheme(
        name, 2, functools.partial(_advance, name, coefficients), RECIPE_WEIGHTS, recipe=True
    )
