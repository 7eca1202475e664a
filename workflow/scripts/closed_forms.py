"""Known answers that an experiment can name with its key `answer`."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import ive


def rotor_chain(coupling: float) -> float:
    """d⟨cos⟩/dJ for an open chain of any length at σ = √2, whose bonds are independent.

    Each bond has a von Mises law, so this is the variance of its cosine.
    """
    if coupling == 0:
        return 0.5
    mean = ive(1, coupling) / ive(0, coupling)
    return 1 - mean / coupling - mean**2


def harmonic_conductance(size: float) -> float:
    """Of unit masses and springs between walls, with a bath of unit friction at each end.

    The covariance's derivative in the baths' difference solves a Lyapunov equation.
    """
    n = round(size)
    springs = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    first, last = np.eye(n)[[0, -1]]
    drift = np.block([[np.zeros((n, n)), np.eye(n)], [springs, -np.diag(first + last)]])
    change = solve_continuous_lyapunov(drift, -np.diag([*np.zeros(n), *(first - last)]))
    # The hot bath gives the heat T + dT/2 − ⟨p²⟩ in unit time.
    return float(0.5 - change[n, n])


CLOSED_FORMS = {"rotor-chain": rotor_chain, "harmonic-chain": harmonic_conductance}
