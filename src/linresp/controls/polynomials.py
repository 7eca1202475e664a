"""Polynomials in a few variables, and in the sines and cosines of the periodic ones.

They are differentiated as tables of coefficients, so that a hundred of them cost SymPy nothing.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from linresp.controls.family import MOST_FUNCTIONS, Constants
from linresp.estimators.moments import Array
from linresp.methods.calculus import generator_terms, gradient
from linresp.model import Model
from linresp.transforms.shifts import free_shifts

#: (k, e) stands for uᵏ, or on a circle for cosᵏ·sinᵉ with e ≤ 1.
Factor = tuple[int, int]
#: (variable, factor) for each variable that it holds, in order.
Monomial = tuple[tuple[int, Factor], ...]
Polynomial = Mapping[Monomial, float]


@dataclass(frozen=True)
class Line:
    """The axis u = (x − centre)/reach or, if `bounded`, its tanh, whose powers have light tails."""

    centre: float
    reach: float
    bounded: bool

    def factors(self, degree: int) -> list[Factor]:
        return [(degree, 0)]

    def formulas(self, x: sp.Expr, constants: Constants) -> tuple[sp.Expr, ...]:
        u = constants.named(f"scale_{x}", 1 / self.reach) * x
        u -= constants.named(f"shift_{x}", self.centre / self.reach)
        return (sp.tanh(u, evaluate=False) if self.bounded else u,)

    def slope(self, factor: Factor) -> dict[Factor, float]:
        k = factor[0]
        return {(k - 1, 0): k / self.reach} | (
            {(k + 1, 0): -k / self.reach} if self.bounded else {}
        )


@dataclass(frozen=True)
class Circle:
    """The cosine and sine of 2πx/period."""

    period: float

    def factors(self, degree: int) -> list[Factor]:
        return [(degree, 0), (degree - 1, 1)]

    def formulas(self, x: sp.Expr, constants: Constants) -> tuple[sp.Expr, ...]:
        # Spelt as the model would spell it, the kernel computes each only once.
        frequency = sp.Float(2 * math.pi / self.period)
        for unit in (sp.S.One, sp.pi):
            # It is a simple fraction, or one times π, if it is that to rounding.
            ratio = sp.Rational(float(frequency / unit)).limit_denominator(100)
            if math.isclose(ratio, frequency / unit, rel_tol=1e-15):
                frequency = ratio * unit
        return sp.cos(frequency * x), sp.sin(frequency * x)

    def slope(self, factor: Factor) -> dict[Factor, float]:
        (k, e), frequency = factor, 2 * math.pi / self.period
        terms = {(k - 1, 0): -k, (k + 1, 0): k + 1} if e else {(k - 1, 1): -k}
        return {term: frequency * c for term, c in terms.items() if c}


Axes = Mapping[int, Line | Circle]


def _monomials(axes: Axes, variables: Sequence[int], degree: int) -> Iterator[Monomial]:
    yield ()
    for place, i in enumerate(variables):
        for power in range(1, degree + 1):
            for rest in _monomials(axes, variables[place + 1 :], degree - power):
                yield from (((i, factor), *rest) for factor in axes[i].factors(power))


def is_affordable(axes: Axes, degree: int) -> bool:
    """Whether the basis of that degree has some functions, but not too many."""
    beyond = itertools.islice(_monomials(axes, list(axes), degree), MOST_FUNCTIONS + 1, None)
    return bool(axes) and not any(beyond)


class Polynomials:
    """The family of all monomials up to a total degree, apart from the constant.

    Under a free shift, each axis stands for its variable relative to the shift's pivot.
    """

    def __init__(self, model: Model, axes: Axes, degree: int) -> None:
        self._model, self._axes = model, axes
        self._monomials = list(_monomials(axes, sorted(axes), degree))[1:]
        relative, self._scales = free_shifts(model).relative, Constants()
        self._formulas = {i: axes[i].formulas(relative[i], self._scales) for i in axes}
        #: Variable → axis → the slope of that axis in it.
        self._jacobian: dict[int, dict[int, float]] = defaultdict(dict)
        for j in axes:
            for i, slope in gradient(model, relative[j]).items():
                self._jacobian[i][j] = float(slope)
        held = sorted(self._jacobian)
        self._terms = functools.cache(functools.partial(generator_terms, model, held))

    def __len__(self) -> int:
        return len(self._monomials)

    def _derivative(self, polynomial: Polynomial, variables: tuple[int, ...]) -> Polynomial:
        for i in variables:
            result: dict[Monomial, float] = defaultdict(float)
            for monomial, weight in polynomial.items():
                factors = dict(monomial)
                slopes = self._jacobian[i]
                for j in filter(slopes.__contains__, factors):
                    for factor, c in self._axes[j].slope(factors[j]).items():
                        changed = (item for item in {**factors, j: factor}.items() if any(item[1]))
                        result[tuple(changed)] += c * weight * slopes[j]
            polynomial = result
        return polynomial

    def _powers(self, monomial: Monomial) -> Iterator[tuple[sp.Expr, int]]:
        """The formula and the exponent of each coordinate in it."""
        for i, factor in monomial:
            yield from ((u, n) for u, n in zip(self._formulas[i], factor, strict=False) if n)

    def values(self, states: Array, *along: int) -> Array:
        return self._applied({along: sp.S.One}, states)

    def images(self, forcing: str | None, states: Array) -> Array:
        return self._applied(self._terms(forcing), states)

    def _applied(self, terms: Mapping[tuple[int, ...], sp.Expr], states: Array) -> Array:
        @functools.cache
        def power(u: sp.Expr, n: int) -> Array:
            return self._model.evaluate([u.xreplace(self._scales)], states)[0] ** n

        coefficients = self._model.evaluate(list(terms.values()), states)
        result = np.zeros((len(self), states.shape[1]))
        for row, monomial in zip(result, self._monomials, strict=True):
            for variables, coefficient in zip(terms, coefficients, strict=True):
                for m, c in self._derivative({monomial: 1.0}, variables).items():
                    row += coefficient * math.prod((power(*p) for p in self._powers(m)), start=c)
        return result

    def operations(self) -> float:
        whole = dict.fromkeys(self._monomials, 1.0)
        return sum(len(self._derivative(whole, variables)) for variables in self._terms(None))

    def folded(
        self, weights: Array, forcings: Sequence[str | None], constants: Constants
    ) -> list[sp.Expr]:
        whole = dict(zip(self._monomials, weights, strict=True))
        constants.update(self._scales)

        @functools.cache
        def written(variables: tuple[int, ...]) -> sp.Expr:
            terms = (
                sp.Mul(constants.new(c), *(u**n for u, n in self._powers(m)))
                for m, c in self._derivative(whole, variables).items()
            )
            return sp.Add(*terms)

        return [
            sp.Add(*(c * written(variables) for variables, c in self._terms(forcing).items()))
            for forcing in forcings
        ]
