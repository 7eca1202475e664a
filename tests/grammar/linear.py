"""The exact responses of a linear model, from the reader's matrices."""

import numpy as np
import scipy.linalg


class Linear:
    """The drift Ax + c with constant σ, affine forcings, and observables up to degree two.

    Attributes:
        gap: the slowest rate of decay.
        safe_step: one at which Euler's chain decays at least half as fast in every mode.
    """

    def __init__(self, reader):
        self.reader, d = reader, len(reader.entries)
        self._corners = np.eye(d, d + 1)
        self._drift, self._sigma = reader.drift(self._corners), reader.sigma(np.zeros((d, 1)))
        rates = -np.linalg.eigvals(self._drift[:, :-1] - self._drift[:, -1:])
        self.gap = rates.real.min()
        self.safe_step = np.min(rates.real / np.maximum(np.abs(rates), 1e-9) ** 2) / 2

    def _average(self, function, drift, sigma, step):
        """In the steady state of Euler's chain, or of the SDE if the step is 0."""
        slopes, noise = drift[:, :-1] - drift[:, -1:], sigma[:, :, 0] @ sigma[:, :, 0].T
        mean = -np.linalg.solve(slopes, drift[:, -1:])
        if step:
            advance = np.eye(len(mean)) + step * slopes
            covariance = scipy.linalg.solve_discrete_lyapunov(advance, step * noise)
        else:
            covariance = scipy.linalg.solve_continuous_lyapunov(slopes, -noise)
        variances, axes = np.linalg.eigh(covariance)
        values = function(np.hstack([mean, mean + axes, mean - axes]))
        above, below = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
        return values[:, 0] + (above + below) @ variances / 2

    def _response(self, forcing, step, push=1e-4):
        reader, drift, sigma = self.reader, self._drift, self._sigma
        force = reader.force(forcing, self._corners)
        change = reader.sigma_change(forcing, self._corners[:, -1:])
        above, below = (
            self._average(reader.observables, drift + e * force, sigma + e * change, step)
            for e in (push, -push)
        )
        direct = self._average(lambda x: reader.direct(forcing, x), drift, sigma, step)
        return (above - below) / (2 * push) + direct

    def responses(self, step=0):
        """As (observable, forcing)."""
        return np.transpose([self._response(f, step) for f in self.reader.keys["forcings"]])
