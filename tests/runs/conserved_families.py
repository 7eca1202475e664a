"""Random models in which a parameter sets a conserved total through the start.

Each family gives (arguments, response).
"""

import numpy as np
from plain_model import value
from random_conditions import pick, uniform
from runs.exact_answers import cubic_mean, normal_law, scalar_mean, slope
from scipy.optimize import brentq


def reaction(random):
    """A reversible reaction's Langevin equation: an isomer, an epidemic or a binding.

    It turns y (and z) into x. The counts are so large that none comes near 0.
    """
    total, kind = pick(random, 600, 1000, 5000), pick(random, "isomer", "epidemic", "binding")
    parameters = {"M": total, "k": uniform(random, 0.6, 1.6), "back": uniform(random, 0.7, 1.4)}
    making = {
        "isomer": "k*y",
        "epidemic": f"(1.5 + k)*back*x*y/{pick(random, 'M', total)} + 0.01*y",
        "binding": f"3*k*y*z/{total}",
    }[kind]
    share, partners = uniform(random, 0.2, 0.6), round(total * uniform(random, 0.9, 1.5))
    starts = {"x": f"{share}*M", "y": f"(1 - {share})*M", "z": f"{partners} - {share}*M"}
    signs = dict(zip("xyz" if kind == "binding" else "xy", (1, -1, -1), strict=False))
    observable = pick(random, "x", "y", f"x*y/{total}")
    keys = {
        "state": {name: [] for name in signs},
        "parameters": parameters,
        "drift": {name: f"{sign}*({making} - back*x)" for name, sign in signs.items()},
        "diffusion": [[f"{s}*sqrt({making})", f"{-s}*sqrt(back*x)"] for s in signs.values()],
        "forcings": {"push": {"parameter": "M"}},
        "observables": {"theta": observable},
        "initial": {name: starts[name] for name in signs},
    }
    rate, theta = (
        text.replace("y", "(M - x)").replace("z", f"({partners} - x)")
        for text in (making, observable)
    )
    drift, noise, top = f"{rate} - back*x", f"sqrt({rate} + back*x)", min(total, partners) - 2
    top = top if kind == "binding" else total - 2
    mode = brentq(lambda x: value(drift, {**parameters, "x": x}), 1, top)
    edges = [max(1, mode - 8 * total**0.5), mode, min(top, mode + 8 * total**0.5)]

    def mean(push):
        return scalar_mean(drift, noise, theta, {**parameters, "M": total + push}, edges)

    return keys, slope(mean, push=0.1)


def compartments(random):
    """Three to six pools in a row or a circle, with linear flows and a noise on each link."""
    size, closed = int(random.integers(3, 7)), random.random() < 0.5
    names, links = [f"c{i}" for i in range(size)], range(size - (not closed))
    matrix, noise = np.zeros((size, size)), np.zeros((size, len(links)))
    for link in links:
        ends, flow = [link, (link + 1) % size], np.array([-1, 1])
        matrix[np.ix_(ends, ends)] += np.outer(flow, -flow * random.uniform(0.7, 2.5, 2).round(2))
        noise[ends, link] = flow * uniform(random, 0.4, 1.2)
    matrix = matrix.round(2)
    shares = pick(random, np.eye(size)[0], np.r_[0.25, np.zeros(size - 2), 0.75])
    total, (a, b) = uniform(random, 2, 12), random.choice(names, 2)
    observable = pick(random, f"{a}", f"{a}*{b}")
    keys = {
        "state": {name: [] for name in names},
        "parameters": {"M": total},
        "drift": {
            name: " + ".join(f"({k})*{c}" for k, c in zip(row, names, strict=True) if k)
            for name, row in zip(names, matrix, strict=True)
        },
        "diffusion": noise.tolist(),
        "forcings": {"push": {"parameter": "M"}},
        "observables": {"theta": observable},
        "initial": {name: f"{share}*M" for name, share in zip(names, shares, strict=True)},
    }

    def mean(push):
        # A pull towards the plane of the total changes nothing on it, and makes the law unique.
        law = normal_law(matrix - 1 / size, np.full(size, (total + push) / size), noise)
        return cubic_mean(lambda c: value(observable, dict(zip(names, c, strict=True))), *law)

    return keys, slope(mean)
