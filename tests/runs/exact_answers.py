"""Steady-state means by quadrature and by Lyapunov's equation, with none of the library's code."""

import numpy as np
from plain_model import PlainModel, value
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import ndtr

CELLS = 8000


def slope(mean, push=1e-3):
    """The derivative at 0 of a function of the push, to about 1e-6."""
    return (mean(push) - mean(-push)) / (2 * push)


def scalar_mean(drift, noise, observable, names, edges, periodic=False, cells=CELLS):
    """θ's mean for an Itô equation in x, by the midpoint rule between each two edges.

    The edges are the ends of the interval and every kink or jump, so the error falls as cells⁻².
    """
    edges = np.sort([value(edge, names) for edge in edges])
    widths = np.repeat(np.diff(edges) / cells, cells)
    x = edges[0] + np.cumsum(widths) - widths / 2
    b, sigma, theta = (value(f, {**names, "x": x}) + 0 * x for f in (drift, noise, observable))
    rises = 2 * b / sigma**2 * widths
    phase = np.cumsum(rises) - rises / 2
    weights = np.exp(phase - phase.max()) / sigma**2 * widths
    if periodic:
        # With a current, the density has the factor ∫exp(−phase) over the period that starts at x.
        parts = np.exp(phase.min() - phase) * widths
        ahead, behind = np.cumsum(parts[::-1])[::-1] - parts / 2, np.cumsum(parts) - parts / 2
        weights *= ahead + np.exp(-rises.sum()) * behind
    else:
        density = weights / widths
        assert max(density[0], density[-1]) < 1e-8 * density.max(), "the interval is too short"
    return weights @ theta / weights.sum()


def normal_law(matrix, offset, noise):
    """The mean and covariance of dX = (matrix X + offset) dt + noise dW."""
    assert np.linalg.eigvals(matrix).real.max() < 0
    return np.linalg.solve(matrix, -offset), solve_continuous_lyapunov(matrix, -noise @ noise.T)


def linear_law(plain: PlainModel):
    """The same for a model whose drift is linear and whose σ is constant."""
    origin = np.zeros(plain.dimension)
    offset = plain.drift(origin)
    matrix = plain.drift(np.eye(plain.dimension)) - offset[:, None]
    return normal_law(matrix, offset, np.diag(plain.noise(origin)))


def cubic_mean(function, mean, covariance):
    """Exact for a normal law and a polynomial of degree 3 at most, from 2d points."""
    variances, axes = np.linalg.eigh(covariance)
    arms = axes * np.sqrt(len(mean) * np.maximum(variances, 0))
    return np.mean(function(mean[:, None] + np.hstack([arms, -arms])))


def tails(mean, covariance, edge):
    """Each variable's chance to exceed the edge, under a normal law."""
    return ndtr((mean - edge) / np.sqrt(np.diag(covariance)))
