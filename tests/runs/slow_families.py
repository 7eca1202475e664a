"""Random models with slow motion that no variable shows, or that the response does not need.

Each family gives (arguments, response).
"""

import numpy as np
from plain_model import value
from random_conditions import pick, uniform
from runs.exact_answers import scalar_mean, slope
from scipy.special import ndtr


def _arguments(size, parameters, varied, observable, **keys):
    return {
        "sizes": {"N": size},
        "parameters": parameters,
        "forcings": {"push": {"parameter": varied}},
        "observables": {"theta": observable},
        **keys,
    }


def _response(mean, parameters, varied):
    return slope(lambda push: mean(**parameters | {varied: parameters[varied] + push}))


def exchanging_momenta(random):
    """Neighbours exchange momentum at random, so the mean energies obey a heat equation.

    A chain has a bath at each end, and a ring has two on opposite sides.
    """
    size, is_ring = int(random.integers(8, 17)), random.random() < 0.3
    far, site = size // 2 if is_ring else size - 1, int(random.integers(1, size - 1))
    parameters = {
        "c": uniform(random, 0.7, 1.5),
        "g": uniform(random, 0.3, 1.5),
        "T": uniform(random, 0.7, 1.5),
        "dT": pick(random, 0, uniform(random, 0.5, 1.5)),
    }
    varied = pick(random, "dT", "dT", *(["c", "g"] if parameters["dT"] else []))
    observable = pick(random, "p[0]**2", f"p[{far}]**2", f"p[{site}]**2", f"p[0]**2 - p[{far}]**2")
    exchange = "where(i < N - 1, p[i+1]*w[i], 0) - where(i > 0, p[i-1]*w[i-1], 0)"
    if is_ring:
        exchange = "p[mod(i + 1, N)]*w[i] - p[mod(i - 1, N)]*w[mod(i - 1, N)]"
    baths = f"(i == 0)*sqrt(2*g*(T + dT))*hot + (i == {far})*sqrt(2*g*T)*cold"
    keys = {
        "state": {"p": ["N"]},
        "convention": "stratonovich",
        "noises": {"w": "N" if is_ring else "N - 1", "hot": [], "cold": []},
        "drift": {"p[i]": f"-g*(i == 0 or i == {far})*p[i]"},
        "diffusion": {"p[i]": f"sqrt(c)*({exchange}) + {baths}"},
        "initial": {"p[i]": pick(random, 0, 1)},
    }

    def mean(c, g, T, dT):
        sites = np.eye(size)
        links = (sites - np.roll(sites, 1, axis=1))[: size if is_ring else -1]
        cooling = c * links.T @ links + 2 * g * np.diag(sites[0] + sites[far])
        energies = np.linalg.solve(cooling, 2 * g * ((T + dT) * sites[0] + T * sites[far]))
        return value(observable, {"p": np.sqrt(energies)})

    keys = _arguments(size, parameters, varied, observable, **keys)
    return keys, _response(mean, parameters, varied)


def heated_by_a_rotor(random):
    """A rotor forgets its phase at once and its energy slowly, which sets fast sites' noise."""
    size = pick(random, 1, 3, 18)
    parameters = {
        "c": uniform(random, 1.5, 4),
        "g": uniform(random, 0.02, 0.08),
        "T": uniform(random, 0.5, 1.5),
        "k": uniform(random, 0.7, 2),
        "a": uniform(random, 0.1, 0.4),
    }
    varied = pick(random, "T", "T", "a", "k")
    observable = pick(random, "x[0]**2", "sum(x[i]**2 for i in range(N))/N")
    keys = {
        "state": {"u": [], "v": [], "x": ["N"]},
        "convention": "stratonovich",
        "noises": {"w": "N", "turn": [], "hot": [], "cold": []},
        "drift": {"u": "-g*u", "v": "-g*v", "x[i]": "-k*x[i]"},
        "diffusion": {
            "u": "sqrt(c)*v*turn + sqrt(2*g*T)*hot",
            "v": "-sqrt(c)*u*turn + sqrt(g*T)*cold",
            "x[i]": "sqrt(1 + a*(u**2 + v**2))*w[i]",
        },
    }

    def mean(c, g, T, k, a):
        return (1 + a * 1.5 * T) / (2 * k)

    keys = _arguments(size, parameters, varied, observable, **keys)
    return keys, _response(mean, parameters, varied)


def slow_energy(random):
    """Every variable decorrelates fast, while energy diffuses or decays slowly."""
    return pick(random, exchanging_momenta, exchanging_momenta, heated_by_a_rotor)(random)


def free_springs(random, size):
    """A chain with no anchor, whose bonds are independent. A pull at one end drags it along."""
    parameters = {
        "k": uniform(random, 1, 2.5),
        "b": pick(random, 0, uniform(random, 0.2, 1)),
        "T": uniform(random, 0.5, 1.5),
        "f": uniform(random, 0.3, 1),
    }
    is_dragged, inertial = random.random(2) < 0.3
    varied, power = pick(random, ("f", 1), ("f", 2), ("k", 1), ("k", 2), ("T", 2))
    ahead, behind = (f"(k*(x[{j}] - x[i]) + b*(x[{j}] - x[i])**3)" for j in ("i+1", "i-1"))
    pull = "f*(i == N - 1)" + " - f*(i == 0)" * (not is_dragged)
    force = f"where(i < N - 1, {ahead}, 0) + where(i > 0, {behind}, 0) + {pull}"
    keys = {
        "state": {name: ["N"] for name in ("xp" if inertial else "x")},
        "drift": {"x[i]": "p[i]", "p[i]": f"{force} - p[i]"} if inertial else {"x[i]": force},
        "diffusion": {"p[i]" if inertial else "x[i]": "sqrt(2*T)"},
        "initial": {"x[i]": pick(random, 0, 30)},
    }

    def mean(**names):
        shares = np.arange(1, size) / size if is_dragged else [1]
        drifts = (f"{share}*f - k*x - b*x**3" for share in shares)
        return np.mean(
            [scalar_mean(b, "sqrt(2*T)", f"x**{power}", names, [-12, 12]) for b in drifts]
        )

    observable = f"sum((x[i+1] - x[i])**{power} for i in range(N - 1))/(N - 1)"
    keys = _arguments(size, parameters, varied, observable, **keys)
    return keys, _response(mean, parameters, varied)


def interface(random, size):
    """Heights on a ring, tied to their neighbours and their mean, and shaken together as well."""
    parameters = {
        "k": uniform(random, 0.5, 2),
        "a": pick(random, 0, uniform(random, 0.3, 1)),
        "T": uniform(random, 0.5, 1.5),
    }
    varied, edge = pick(random, "k", "T"), uniform(random, 0.5, 1)
    level = "sum(x[j] for j in range(N))/N"
    width, tail = (
        f"sum({f} for i in range(N))/N"
        for f in (f"(x[i] - {level})**2", f"x[i] > {level} + {edge}")
    )
    observable = pick(random, width, tail)
    bending = "x[mod(i + 1, N)] + x[mod(i - 1, N)] - 2*x[i]"
    keys = {
        "state": {"x": ["N"]},
        "noises": {"w": "N", "common": []},
        "drift": {"x[i]": f"{pick(random, 0, 0.5)} + k*({bending}) + a*({level} - x[i])"},
        "diffusion": {"x[i]": f"sqrt(2*T)*w[i] + {pick(random, 0, 0.7)}*common"},
    }

    def mean(k, a, T):
        rates = a + 4 * k * np.sin(np.pi * np.arange(1, size) / size) ** 2
        variance = np.sum(T / rates) / size
        return variance if observable == width else ndtr(-edge / variance**0.5)

    keys = _arguments(size, parameters, varied, observable, **keys)
    return keys, _response(mean, parameters, varied)


def ranks(random, size):
    """The drift depends on the rank alone, so the gaps are independent and exponential.

    It falls evenly with the rank, or among a few only the lowest is pushed, as in the Atlas model.
    """
    is_atlas = size <= 5 and random.random() < 0.7
    parameters = {"g": uniform(random, 0.7, 2), "T": uniform(random, 0.3, 1)}
    varied, below = pick(random, "g", "T"), "sum(x[j] < x[i] for j in range(N) if j != i)"
    keys = {
        "state": {"x": ["N"]},
        "drift": {"x[i]": f"g*({below} < 0.5)" if is_atlas else f"-2*g*{below}/N"},
        "diffusion": {"x[i]": "sqrt(2*T)"},
        "initial": {"x[i]": "i/N"},
    }

    def mean(g, T):
        rank = np.arange(size)
        drifts = g * (rank == 0) if is_atlas else -2 * g * rank / size
        gaps = T / np.cumsum(drifts - drifts.mean())[:-1]
        return gaps @ (rank * (size - rank))[1:] / size**2

    observable = "sum(abs(x[i] - x[j]) for i in range(N) for j in range(i))/N**2"
    keys = _arguments(size, parameters, varied, observable, **keys)
    return keys, _response(mean, parameters, varied)


def free_shifts(random):
    """Nothing changes when all sites move together. Half are written out, and half keep loops."""
    family, sizes = pick(random, free_springs, interface, ranks), pick(random, (3, 7), (17, 23))
    return family(random, int(random.integers(*sizes)))
