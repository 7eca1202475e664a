"""Random smooth models in one and two variables, with wells of many depths, widths and places."""

import numpy as np
import sympy as sp


def _log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _potential(random, names, periodic):
    """A confining background, or none on a torus, with up to three wells or bumps."""
    wide = len(names) == 1
    terms = []
    for x in names:
        if periodic:
            terms.append(f"{random.uniform(0, 1.5):.3f}*cos({x} - {random.uniform(0, 6):.3f})")
        else:
            terms.append(f"{x}^2/2 + {random.choice([0, 0, 0.02, 0.2])}*{x}^4")
    for _ in range(random.integers(1, 4)):
        depth = random.uniform(-2, 7 if wide else 4)
        width = _log_uniform(random, 0.08 if wide else 0.4, 1.0)
        places = random.uniform(-4, 4, len(names)) * (1 if wide else 0.6)
        shapes = [
            f"(2 - 2*cos({x} - {c:.3f}))" if periodic else f"({x} - {c:.3f})^2"
            for x, c in zip(names, places, strict=True)
        ]
        terms.append(f"{-depth:.3f}*exp(-({' + '.join(shapes)})/{2 * width**2:.4f})")
    return " + ".join(terms)


def landscape(random):
    """A model's arguments. A third have two variables, and a third also vary the temperature."""
    names = ["x", "y"][: 1 + (random.random() < 1 / 3)]
    periodic, driven = random.random() < 0.4, random.random() < 0.5
    potential = sp.sympify(_potential(random, names, periodic))
    drift = [-potential.diff(x) for x in names]
    if driven and periodic:
        drift[0] += round(random.uniform(0.5, 3), 3)
    elif driven and len(names) == 2:
        turn, (x, y) = round(random.uniform(0.3, 2), 3), sp.symbols("x y")
        drift = [drift[0] - turn * y, drift[1] + turn * x]
    ripple = random.choice([0, 0, 0.3])
    forcings = {"push": [1, 0][: len(names)]}
    if random.random() < 1 / 3:
        forcings["heat"] = {"parameter": "T"}
    shapes = ["sin(x)", "cos(x)", "sin(2*x)"] if periodic else ["x", "x^2", "tanh(2*x - 1)"]
    return {
        "state": names,
        "drift": drift,
        "diffusion": [f"sqrt(2*T)*(1 + {ripple}*sin({x}))" for x in names],
        "forcings": forcings,
        "observables": {"theta": str(random.choice(shapes))},
        "periodic": dict.fromkeys(names, "2*pi") if periodic else None,
        "parameters": {"T": round(random.uniform(0.8, 1.5), 3)},
    }
