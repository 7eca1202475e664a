"""Algorithms 1 and 2 of Plecháč, Stoltz and Wang in plain NumPy, on their benchmark (section 5).

The response is ρ = d/dε of θ's steady mean under dX = (b(X) + εF) dt + σ dW, at ε = 0. Here X is
on the unit circle, b = π sin 2πx, σ = √2, F = 1 and θ = b. Equations have the numbers of the
preprint, arXiv:1910.02479. `noise` gives one array of standard normals for each step, with an
entry for each trajectory. Run it with `./run python algorithms.py`; it uses nothing of the library,
whose kernel tests/project/test_algorithms.py holds to these functions.
"""

import numpy as np

SIGMA, F = np.sqrt(2), 1.0


def drift(x):
    """The drift b, which is also the observable θ, and its first two derivatives."""
    sine, cosine = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
    return np.pi * sine, 2 * np.pi**2 * cosine, -4 * np.pi**3 * sine


def algorithm_1(x, noise, h):
    """Each trajectory's term in the first-order estimate, from the starts x with the step h."""
    alpha = z = 0
    for normals in noise:
        b, _, _ = drift(x)
        dw = np.sqrt(h) * normals
        alpha += b / len(noise)  # θ's time average
        z += F / SIGMA * dw  # the weight, (30)
        x = x + b * h + SIGMA * dw  # Euler–Maruyama, (13)
    return (alpha - alpha.mean()) * z  # (29), with the ensemble's mean for θ's steady mean


def algorithm_2(x, noise, h):
    """Each trajectory's term in the second-order estimate. As σ is constant, Lσ = Kσ = 0."""
    alpha = beta = y = 0
    for normals in noise:
        b, slope, curvature = drift(x)
        kb, lb = SIGMA * slope, b * slope + SIGMA**2 / 2 * curvature  # Kb and the generator's Lb
        dw = np.sqrt(h) * normals
        alpha += b / len(noise)  # θ's time average
        beta += slope * F / len(noise)  # that of ∇θ·F, at Xₙ as in (44); the listing misprints it
        y += F / SIGMA * (dw + kb / SIGMA * dw * h / 2)  # the modified weight, (42)
        x = x + b * h + SIGMA * dw + kb * dw * h / 2 + lb * h**2 / 2  # Itô–Taylor, (14)
    return (alpha - alpha.mean()) * y + h / 2 * beta  # (44)


def main(h=0.01, horizon=3, samples=50_000):
    """Print both estimates. The paper has a horizon of 100, and 5·10⁷ samples."""
    random = np.random.default_rng(0)
    start, noise = random.random(samples), random.standard_normal((round(horizon / h), samples))
    for name, algorithm in (("Algorithm 1", algorithm_1), ("Algorithm 2", algorithm_2)):
        terms = algorithm(start, noise, h)
        print(f"{name}: {terms.mean():.4f} ± {terms.std() / np.sqrt(samples):.4f} (standard error)")
    # The mobility in the potential a cos 2πx is 1/I₀(a)², and it equals 1 + ρ.
    print(f"The limit of both, for small steps and long horizons: {np.i0(0.5) ** -2 - 1:.4f}")


if __name__ == "__main__":
    main()
