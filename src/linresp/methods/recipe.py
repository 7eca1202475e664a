"""The paper's general recipe: a second-order weight for any weak second-order scheme in 1D.

The scheme is X_{n+1} = X_n + c₀ h^½ + c₁ h + c₂ h^{3/2} + R h², with one standard normal G.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from linresp.errors import InputError
from linresp.expressions.algebra import is_whole_power, nodes, symbols_in
from linresp.expressions.differential import derivative, differential, substitution
from linresp.expressions.entrywise import varying
from linresp.methods.calculus import generator
from linresp.methods.euler import girsanov_field
from linresp.methods.step import ROOT_STEP, STEP, Field, Scheme, Weight, normal
from linresp.model import Model

#: The weights that a scheme built on the recipe can carry.
RECIPE_WEIGHTS = ("modified", "modified-uncorrected", "taylor", "plain")
#: The nodes of a polynomial, apart from powers. A Tuple is a branch of a Piecewise.
_POLYNOMIAL = (sp.Symbol, sp.Add, sp.Mul, sp.Piecewise, sp.Tuple)

Coefficients = Callable[[sp.Symbol, sp.Expr, sp.Expr, sp.Symbol], tuple[sp.Expr, ...]]


def expand(expression: sp.Expr, symbol: sp.Symbol, order: float = math.inf) -> dict[int, sp.Expr]:
    """Taylor's coefficients in `symbol` about 0, by power. Only a polynomial needs no order."""
    slope, at_zero = differential({symbol: sp.S.One}), substitution({symbol: sp.S.Zero})
    series = {0: at_zero(expression)}
    while (n := len(series)) <= order and symbol in symbols_in(expression):
        expression = slope(expression)
        series[n] = at_zero(expression) / math.factorial(n)
    return series


@dataclass(frozen=True)
class Recipe:
    """What the recipe derives for one scheme and forcing.

    The weight is ΔY = σ⁻¹F (G + γh)√h, and h·mean(`correction`·θ′) is added to the estimate.

    The paper also adds h·mean(d₂(θ − μθ)). A scheme of weak order 2 has d₂ = 0, since that is
    the condition on the third moment of its increment.
    """

    d1: sp.Expr
    d2: sp.Expr
    gamma: sp.Expr
    correction: sp.Expr


def _mean(expression: sp.Expr, noise: sp.Symbol) -> sp.Expr:
    """The expectation of a polynomial in a standard normal."""
    for node in filter(varying({noise}), nodes(expression)):
        if not (is_whole_power(node) or isinstance(node, _POLYNOMIAL)):
            raise InputError("The recipe needs coefficients that are polynomials in the normal G.")
    terms = expand(expression, noise).items()
    return sp.Add(*(sp.factorial2(degree - 1) * c for degree, c in terms if degree % 2 == 0))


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

    Args:
        c0, c1, c2: the scheme's coefficients of h^½, h and h^(3/2), as SymPy expressions.
        state, noise: the symbols of the variable and of the standard normal G.
        drift, diffusion, forcing: b, σ and F.

    Returns:
        The expressions `d1`, `d2`, `gamma` and `correction`.

    Raises:
        InputError: unless c₀ = σG, and the coefficients are polynomials in G.

    Example:
        >>> x, G = sympy.symbols("x G")
        >>> sde = {"drift": -x, "diffusion": 1, "forcing": 1}
        >>> linresp.second_order_recipe(G, -x, -G / 2, state=x, noise=G, **sde).gamma
        -G/2
    """
    b, sigma = sp.sympify(drift, strict=True), sp.sympify(diffusion, strict=True)
    if sp.simplify(c0 - sigma * noise) != 0:
        raise InputError("The recipe needs c₀ = σG.")
    # d₁ and d₂ are proportional to F. Leaving F out until the end keeps γ finite where F = 0.
    d1 = _mean(noise**4, noise) / 3
    skew = _mean(c1 * noise**2, noise) - (b + sigma * derivative(sigma, state)) * d1
    d2 = 2 * sp.expand(skew) / sigma**2
    gamma = (d2 * b + d1 * derivative(b, state) - _mean(c2 * noise, noise) / sigma) * noise
    return Recipe(d1 * forcing, d2 * forcing, gamma, (d1 - sp.S.Half) * forcing)


def scalar_coefficients(model: Model, scheme: str) -> tuple[sp.Symbol, sp.Expr, sp.Expr]:
    """The variable, drift and diffusion of a model. It must have one variable and one noise."""
    if (model.dimension, model.noise_dimension) != (1, 1):
        raise InputError(
            f"The {scheme} scheme needs one variable and one noise, but this model has "
            f"{model.dimension} and {model.noise_dimension}; use --scheme taylor2."
        )
    return model.state[0], model.drift[0], model.diffusion[0][0]


def _require_second_order(model: Model, name: str, increment: sp.Expr) -> None:
    """Refuse unless the increment's moments are the SDE's, up to terms in h³."""
    (x,), origin = model.state, sp.Dummy(real=True)
    at_origin = substitution({origin: x})
    for moment in range(1, 6):
        # E[ΔX^k] = h L(x − x₀)^k + (h²/2) L²(x − x₀)^k at x₀ = x.
        rate = generator(model, (x - origin) ** moment)
        exact = at_origin(STEP * rate + STEP**2 * generator(model, rate) / 2)
        for power, error in expand(increment**moment - exact, ROOT_STEP, 5).items():
            if not model.vanishes(_mean(error, normal(0))):
                raise InputError(
                    f"The {name} scheme is not of weak order 2: moment {moment} of its increment "
                    f"is wrong at order h^{power / 2:g}."
                )


def _series(coefficients: Sequence[sp.Expr]) -> sp.Expr:
    """The increment that has these coefficients of h^½, h and so on."""
    return sp.Add(*(c * ROOT_STEP**n for n, c in enumerate(coefficients, start=1)))


def recipe_weight(model: Model, scheme: Scheme, forcing: str) -> Weight:
    """Expand the scheme's step in √h, and apply the recipe."""
    x, b, sigma = scalar_coefficients(model, scheme.name)
    noise = normal(0)
    (update,) = scheme.advance(model)
    series = expand(update, ROOT_STEP, 4)
    terms = [series.get(n, sp.S.Zero) for n in (1, 2, 3, 4)]
    (force,) = model.forcings[forcing]
    recipe = second_order_recipe(
        *terms[:3], state=x, noise=noise, drift=b, diffusion=sigma, forcing=force
    )
    _require_second_order(model, scheme.name, _series(terms))
    (direction,) = girsanov_field(model, forcing)
    increment = direction * (1 + recipe.gamma / noise * STEP) * ROOT_STEP * noise
    return Weight(increment, (STEP * recipe.correction,))


def _advance(name: str, coefficients: Coefficients, model: Model) -> Field:
    x, b, sigma = scalar_coefficients(model, name)
    for key in ("drift", "diffusion"):
        model.require_smooth(key, f"the {name} scheme", "use --scheme euler, or smooth it")
    terms = list(coefficients(x, b, sigma, normal(0)))
    if len(terms) == 3:
        terms.append(generator(model, b) / 2)
    if len(terms) != 4:
        raise InputError(f"The {name} scheme must give 3 or 4 coefficients, not {len(terms)}.")
    return (x + _series(terms),)


def scalar_scheme(name: str, coefficients: Coefficients) -> Scheme:
    """Make a weak second-order scheme of your own, for one variable. The recipe gives its weight.

    Args:
        name: what results and messages call it.
        coefficients: a function of (x, b, σ, G) that returns (c₀, c₁, c₂) or (c₀, c₁, c₂, R).
            R defaults to ½Lb. For a process pool, it must not be a lambda.

    Returns:
        A scheme to pass as `scheme=`. That call raises InputError if it is not of order 2.

    Example:
        >>> scheme = linresp.scalar_scheme("mine", lambda x, b, s, G: (s*G, b, s*b.diff(x)*G/2))
        >>> model = linresp.Model("x", "-x", 1, {"push": 1}, {"x": "x"})
        >>> round(linresp.reference(model, step=0.01, scheme=scheme).response().value, 3)
        1.0
    """
    return Scheme(
        name, 2, functools.partial(_advance, name, coefficients), RECIPE_WEIGHTS, recipe=True
    )
