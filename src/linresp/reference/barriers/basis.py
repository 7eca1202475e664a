"""Polynomials on a square element, stored as their values at the Gauss–Lobatto nodes."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from linresp.reference.grid import Array


class Basis:
    """The Lagrange polynomials of one degree on [0, 1], and their products, row by row.

    Attributes:
        series: from the values at the nodes to the Legendre coefficients.
        derivatives: along each axis of the square, from values to values.
        on_edge: which nodes of the square lie on its edge.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        highest = np.eye(degree + 1)[degree]
        # The zeros of its derivative. A general root finder may return them as complex numbers.
        roots = np.r_[-1, roots_jacobi(degree - 1, 1, 1)[0], 1]
        self.nodes = (roots + 1) / 2
        weights = 1 / (degree * (degree + 1) * legendre.legval(roots, highest) ** 2)
        self.weights = np.kron(weights, weights)
        self.series = np.linalg.inv(legendre.legvander(roots, degree))
        slope = 2 * legendre.legval(roots, legendre.legder(self.series)).T
        slope -= np.diag(slope.sum(axis=1))
        self.derivatives = np.kron(slope, np.eye(degree + 1)), np.kron(np.eye(degree + 1), slope)
        ends = np.arange(degree + 1) % degree == 0
        self.on_edge = np.logical_or.outer(ends, ends).ravel()

    def at(self, places: Array) -> Array:
        """The polynomials' values at places in [0, 1], as [place, node]."""
        return np.asarray(legendre.legvander(2 * places - 1, self.degree) @ self.series)

    def tails(self, values: Array) -> Array:
        """For values [..., node], the size of the two highest coefficients along each axis."""
        square = values.reshape(*values.shape[:-1], self.degree + 1, self.degree + 1)
        tails = [self.series[-2:] @ square, square @ self.series[-2:].T]
        return np.array([np.abs(tail).max(axis=(-2, -1)) for tail in tails])


@functools.cache
def basis_of(degree: int) -> Basis:
    """The basis of this degree, built once."""
    return Basis(degree)
