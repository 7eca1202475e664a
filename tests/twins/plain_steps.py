"""The schemes of docs/methods.md in NumPy. States and normals are (variable, trajectory)."""

import functools

import numpy as np


def euler(plain, friction, x, h, normals):
    return x + h * plain.drift(x) + np.sqrt(h) * plain.noise(x) * normals


def heun(plain, friction, x, h, normals):
    drift = plain.drift(x)
    guess = x + h * drift + np.sqrt(h) * plain.noise(x) * normals
    return guess + h / 2 * (plain.drift(guess) - drift)


def taylor2(plain, friction, x, h, normals):
    """For constant σ. Central differences give the drift's derivatives to about 1e-7."""
    drift, sigma = plain.drift(x), plain.noise(x)
    move = h * drift + np.sqrt(h) * sigma * normals
    slope = (plain.drift(x + 1e-4 * move) - plain.drift(x - 1e-4 * move)) / 2e-4
    shifts = 5e-4 * np.eye(len(x))[:, :, None] * sigma
    above, below = (plain.drift(x[:, None] + sign * shifts) for sign in (1, -1))
    curvature = (above + below - 2 * drift[:, None]).sum(axis=1) / 5e-4**2
    return x + move + h / 2 * slope + h**2 / 4 * curvature


def baoab(plain, friction, x, h, normals, rescaled=False):
    """For unit masses, with the positions first."""
    n = len(x) // 2
    q, p, gamma = x[:n], x[n:], plain.field({"p[i]": friction}, x)[n:]
    half = h / 2 * (np.sqrt(np.tanh(gamma * h / 2) / (gamma * h / 2)) if rescaled else 1)

    def force(q):
        return plain.drift(np.concatenate([q, 0 * q]))[n:]

    p = p + half * force(q)
    q = q + half * p
    kept = np.exp(-gamma * h)
    p = kept * p + plain.noise(x)[n:] * np.sqrt((1 - kept**2) / (2 * gamma)) * normals[n:]
    q = q + half * p
    return np.concatenate([q, p + half * force(q)])


STEPS = {
    "euler": euler,
    "heun": heun,
    "taylor2": taylor2,
    "baoab": baoab,
    "baoab-rescaled": functools.partial(baoab, rescaled=True),
}
