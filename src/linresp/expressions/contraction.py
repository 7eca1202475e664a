"""The mean of a quadratic form in independent noises, which turns ξ·∇²f·ξ into a Laplacian."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import sympy as sp

from linresp.expressions.adjoint import TooEntangled, entry_derivative, gradient, slopes
from linresp.expressions.algebra import in_branches
from linresp.expressions.arrays import At, Loops, Total, indices_in, shape_of, whole
from linresp.expressions.differential import differential
from linresp.expressions.entrywise import entry, filled, opened, varying


def quadratic_mean(form: sp.Expr, variances: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The mean of a scalar or array each of whose terms is of degree 2 in the noises.

    The noises' entries are independent, with mean 0 and the given variances.
    """
    is_random = varying(variances.keys())

    def covariance(left: sp.Expr, right: sp.Expr, loops: Loops) -> sp.Expr:
        parts = []
        for leaf, factor in slopes(opened(left), is_random).items():
            if isinstance(leaf, At) and leaf.array in variances:
                shared = entry_derivative(right, leaf.array, leaf.place, loops)
                parts.append(factor * At(variances[leaf.array], *leaf.place) * shared)
            elif indices_in(leaf):
                raise TooEntangled
            else:
                weights = {noise: v * gradient(leaf, noise) for noise, v in variances.items()}
                parts.append(factor * differential(weights)(right))
        return sp.Add(*parts)

    @functools.cache
    def mean(node: sp.Expr, loops: Loops) -> sp.Expr:
        if not is_random(node):
            return node
        if isinstance(node, Total):
            return node.mapped(lambda term: mean(term, node.loops))
        if isinstance(node, At):
            return At(mean(node.array, ()), *node.place)
        if shape := shape_of(node):
            own, place = whole(shape)
            return filled(shape, own, place, mean(entry(node, place), own))
        if node.is_Add:
            return sp.Add(*(mean(term, loops) for term in node.args))
        if node.is_Piecewise:
            return in_branches(node, lambda branch: mean(branch, loops))
        if node.is_Pow:
            return covariance(node.base, node.base, loops)
        random = list(filter(is_random, node.args))
        rest = sp.Mul(*(factor for factor in node.args if not is_random(factor)))
        if len(random) == 1:
            return rest * mean(random[0], loops)
        try:
            return rest * covariance(random[0], random[1], loops)
        except TooEntangled:
            return rest * covariance(random[1], random[0], loops)

    return mean(form, ())
