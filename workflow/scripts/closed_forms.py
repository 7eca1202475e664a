"""Known answers that a sweep can name with its key `answer`."""

from scipy.special import ive


def rotor_chain(coupling: float) -> float:
    """d⟨cos⟩/dJ for an open chain of any length at σ = √2, whose bonds are independent.

    Each bond has a von Mises law, so this is the variance of its cosine.
    """
    if coupling == 0:
        return 0.5
    mean = ive(1, coupling) / ive(0, coupling)
    return 1 - mean / coupling - mean**2


CLOSED_FORMS = {"rotor-chain": rotor_chain}
