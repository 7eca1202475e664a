"""Random array models, in natural units. Each family gives (arguments, response)."""

import re

import numpy as np
from plain_model import PlainModel
from random_conditions import Conditions, pick, uniform
from runs.exact_answers import cubic_mean, linear_law, slope, tails
from runs.scalar_families import Scalar

_SPRINGS = {
    "chain": "where(i > 0, x[i-1] - x[i], 0) + where(i < N - 1, x[i+1] - x[i], 0)",
    "ring": "x[mod(i + 1, N)] + x[mod(i - 1, N)] - 2*x[i]",
    "one-way ring": "x[mod(i - 1, N)] - x[i]",
    "all pairs": "sum((x[j] - x[i])/(1 + abs(i - j))**2 for j in range(N) if j != i)",
    "mean field": "sum(x[j] for j in range(N))/N - x[i]",
    "grid": "where(i > 0, x[i-1, a] - x[i, a], 0) + x[i, mod(a + 1, M)] - x[i, a]",
}


def _size(random, arrays=1):
    """Most keep their loops, and a few are small enough to be written out."""
    return 8 if random.random() < 0.15 else int(random.integers(17, 41)) // arrays + 1


def linear_array(random):
    """Springs and baths that differ from site to site, with or without inertia."""
    layout = pick(random, "chain", *_SPRINGS)
    grid, inertial = layout == "grid", layout in ("chain", "ring") and random.random() < 0.5
    size = _size(random, 1 + (grid or inertial))
    sizes = {"N": size, **({"M": int(random.integers(2, 4))} if grid else {})}
    x, sites = ("x[i, a]", "for i in range(N) for a in range(M)") if grid else ("x[i]", "")
    sites, width = sites or "for i in range(N)", sizes.get("M", 1)
    conditions, centre = Conditions(random, size), pick(random, 0, 0, 5)
    driven, u = "p[i]" if inertial else x, f"({x} - {centre})"
    warm = pick(random, conditions.on_sites, conditions.on_sites_by_parameter)(least=3)
    seen = conditions.on_sites(least=3)
    count = width * sum(conditions.holds(seen))
    stiffer = f"{uniform(random, 0.2, 1.5)}*({conditions.on_sites()})"
    force = f"-(k + {stiffer})*{u} + J*({_SPRINGS[layout]}) + f*({conditions.on_sites(least=3)})"
    silent = random.random() < 0.5
    noises = [f"sqrt(2*T)*({warm})", f"where({warm}, sqrt(2*T), off)"]
    noises = noises if silent else [f"sqrt(where({warm}, 2*T, 1))", f"sqrt(2*T + ({warm}))"]
    edge = round(centre + uniform(random, 0, 1), 3)
    quadratic = [f"sum(({seen})*{u}**2 {sites})/{count}", f"sum({u} {sites})**2/{width * size}"]
    tail = f"sum(({seen})*({x} > {edge}) {sites})/{count}"
    linear = f"sum(where({seen}, {x}, 0) {sites})/{count}"
    forcing = pick(random, "k", "T", "T", "J", "f", None)
    shapes = [linear] if forcing in ("f", None) else quadratic
    observable = pick(random, *shapes, *([] if silent else [tail]))
    field = {driven: f"1 + ({conditions.on_sites()})"}
    friction = uniform(random, 0.5, 3)
    keys = {
        "sizes": sizes,
        "state": {name: list(sizes) for name in (["x", "p"] if inertial else ["x"])},
        "parameters": {
            "k": uniform(random, 0.5, 2),
            "J": uniform(random, 0.2, 1.5),
            "T": uniform(random, 0.5, 1.5),
            "f": pick(random, 0, 0.3),
            **conditions.parameters,
        },
        "drift": {x: "p[i]", "p[i]": f"{force} - {friction}*p[i]"} if inertial else {x: force},
        "diffusion": {driven: pick(random, *noises)},
        "forcings": {"push": {"parameter": forcing} if forcing else field},
        "observables": {"theta": observable},
        "initial": {x: pick(random, 0, centre)},
    }

    def mean(push):
        plain = PlainModel(keys, push)
        law = linear_law(plain)
        if observable != tail:
            return cubic_mean(plain.observables, *law)
        return plain.field({x: seen}, law[0]) @ tails(*law, edge) / count

    return keys, slope(mean)


def product_array(random):
    """Independent nonlinear sites, with kinks and jumps at some. The law is a product.

    With inertia, and the noise that goes with the friction, the positions have the same law.
    """
    inertial = random.random() < 0.25
    size = _size(random, 1 + inertial)
    conditions, centre = Conditions(random, size), pick(random, 0, 4, -6, 25)
    u = f"(x - {centre})"

    def some():
        return conditions.on_sites(least=size // 3)

    rough = ["(x > a)", "max(x - a, 0)", "where(x > a, tanh(x - a), 0)", "where(x < a, -0.5, 0.5)"]
    place = pick(random, "drift", "forcing", "observable", "observable", "noise")
    place = "forcing" if inertial and place == "noise" else place
    term = pick(random, *rough) if place == "drift" else f"tanh({u} - 1)"
    drift = f"-k*{u} - {pick(random, 0, 0, 0.1)}*{u}**3 - g*({some()})*{term}"
    noise = f"sqrt(2*T*(1 + ({some()})*{'(x > a)' if place == 'noise' else 1}/2))"
    forcing = pick(random, "k", "T", "g")
    if place == "forcing":
        forcing = f"({some()})*{pick(random, *rough[:3])}"
    elif place == "drift" and term in rough[1:3]:
        forcing = pick(random, forcing, "a")
    shapes = [u, f"({u}**2 + {u})"]
    if place == "observable":
        shapes = ["(x > a)", f"(x > a)*{u}", "max(x - a, 0)"]
    seen = some()
    observable, count = f"({seen})*{pick(random, *shapes)}", sum(conditions.holds(seen))
    parameters = {
        "a": round(centre + uniform(random, -0.3, 1.2), 3),
        "g": uniform(random, 0.4, 1.5),
        "k": uniform(random, 0.7, 2),
        "T": uniform(random, 0.5, 1.5),
        **conditions.parameters,
    }
    site = Scalar(drift, noise, observable, forcing, parameters, ("a",), centre)
    responses = (site.response(2000, i=i, N=size) for i in np.flatnonzero(conditions.holds(seen)))

    def indexed(text):
        return re.sub(r"\bx\b", "x[i]", text)

    driven, friction = "p[i]" if inertial else "x[i]", uniform(random, 0.7, 3)
    drifts = {"x[i]": "p[i]", "p[i]": f"{indexed(drift)} - {friction}*p[i]"}
    varied = {"parameter": forcing} if forcing in parameters else {driven: indexed(forcing)}
    keys = {
        "sizes": {"N": size},
        "state": {name: ["N"] for name in (["x", "p"] if inertial else ["x"])},
        "parameters": parameters,
        "drift": drifts if inertial else {"x[i]": indexed(drift)},
        "diffusion": {driven: f"sqrt({friction})*{noise}" if inertial else indexed(noise)},
        "forcings": {"push": varied},
        "observables": {"theta": f"sum({indexed(observable)} for i in range(N))/{count}"},
        "initial": {"x[i]": pick(random, 0, centre) if abs(centre) < 10 else centre - 4},
    }
    return keys, sum(responses) / count
