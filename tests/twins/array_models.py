"""Random array models that keep their loops, and relax at a rate of about 1 or faster.

The seed's remainders give the layout and the place of a condition on the state, so 30 seeds in a
row hold every pair. Conditions on indices and parameters are everywhere.
"""

from dataclasses import dataclass

import numpy as np
from random_conditions import Conditions, pick, uniform

LAYOUTS = ("chain", "inertial chain", "ring", "all pairs", "grid", "inertial ring")
PLACES = (None, "observable", "forcing", "drift", "noise")


@dataclass(frozen=True)
class Twin:
    """`keys` are the arguments of `linresp.Model`. `rough` is where the state meets a condition."""

    keys: dict
    rough: str | None = None
    #: The diagonal of γ, if there is inertia.
    friction: str | None = None

    @property
    def schemes(self):
        """Those that may not refuse it."""
        if self.rough == "noise":
            return ["euler"]
        return ["euler", "heun", *(["baoab", "baoab-rescaled"] if self.friction else [])]


def _coupling(random, layout):
    def bond(other, here="x[i]"):
        return shape.format(f"({other} - {here})")

    shape = pick(random, "{}", "tanh({})", "({0} + sin({0})/2)")
    if layout.endswith("chain"):
        return f"where(i > 0, {bond('x[i-1]')}, 0) + where(i < N - 1, {bond('x[i+1]')}, 0)"
    if layout.endswith("ring"):
        reach = pick(random, 1, 1, 3)
        return f"{bond(f'x[mod(i + {reach}, N)]')} + {bond(f'x[mod(i - {reach}, N)]')}"
    if layout == "grid":
        down, across = (bond(other, "x[i, a]") for other in ("x[i-1, a]", "x[i, mod(a + 1, M)]"))
        return f"where(i > 0, {down}, 0) + (a != 1)*{across}"
    pairs = pick(random, "range(N) if j != i", "range(N)", "range(i)", "range(N) if j > i + 2")
    return f"2*sum({bond('x[j]')} for j in {pairs})/N"


def _on_state(random, x, centre):
    """A jump or a kink, where the process spends its time."""
    edge = round(centre + uniform(random, -0.3, 0.7), 3)
    return pick(
        random,
        f"({x} > {edge})",
        f"({x} > {edge})*tanh({x} - {edge} + 1)",
        f"where({x} < {edge}, 0, 1)",
        f"(abs({x} - {edge} - 1) < 1)",
        f"min(max({x} - {edge}, 0), 2)",
    )


def _noise(random, conditions, may_be_silent):
    warm = (conditions.on_sites_by_parameter if random.random() < 0.8 else conditions.on_sites)(5)
    if may_be_silent:
        return pick(
            random,
            f"sqrt(2*T)*({warm})",
            f"sqrt(2*T*({warm}))" if random.random() < 0.5 else f"sqrt(2*T)*(off + ({warm}))",
            f"where({warm}, sqrt(2*T), 0)",
        )
    return pick(
        random,
        f"sqrt(2*T)*(1 + 0.4*({warm}))",
        f"sqrt(where({warm}, 2*T, 1))",
        f"sqrt(2*T)*({conditions.on_parameters(True)})",
    )


def random_twin(seed):
    random = np.random.default_rng([1910, seed])
    layout, rough = LAYOUTS[seed % len(LAYOUTS)], PLACES[seed % len(PLACES)]
    inertial, grid = layout.startswith("inertial"), layout == "grid"
    size = int(random.integers(9, 13) if inertial or grid else random.integers(17, 25))
    sizes = {"N": size, **({"M": int(random.integers(2, 4))} if grid else {})}
    x, sites = ("x[i, a]", "for i in range(N) for a in range(M)") if grid else ("x[i]", "")
    sites, count = (sites, "(N*M)") if grid else ("for i in range(N)", "N")
    conditions, centre = Conditions(random, size), pick(random, 0, 4, -7, 30)
    driven, u = "p[i]" if inertial else x, f"({x} - {centre})"

    def gated(place, smooth):
        inner = _on_state(random, x, centre) if rough == place else smooth
        gate = conditions.on_sites(least=4)
        return pick(random, f"({gate})*{inner}", f"where({gate}, {inner}, 0)")

    force = (
        f"-k*(1 + 0.3*({conditions.on_sites()}))*{u}"
        f" + {uniform(random, 0.1, 0.4)}*({_coupling(random, layout)})"
        f" - {uniform(random, 0.3, 0.8)}*{gated('drift', f'tanh({u} + 1)')}"
        f" + ({conditions.on_parameters(random.random() < 0.5)})*0.3 + off*sin({x})"
    )
    # A site without noise has so narrow a law that no finite difference resolves a jump in it.
    noise = _noise(random, conditions, may_be_silent=rough in (None, "noise"))
    if rough == "noise":
        noise += f"*(1 + 0.3*{gated('noise', '')})"
    forcing = {driven: gated("forcing", pick(random, "1", f"(1 + cos({u})/2)"))}
    if rough != "forcing":
        forcing = pick(random, forcing, {"parameter": "k"}, {"parameter": "T"})
    friction = f"(2 + 0.3*({conditions.on_sites()}))" if inertial else None
    keys = {
        "sizes": sizes,
        "state": {name: list(sizes) for name in (["x", "p"] if inertial else ["x"])},
        "parameters": {
            "k": uniform(random, 1.2, 1.8),
            "T": uniform(random, 0.8, 1.3),
            **conditions.parameters,
        },
        "drift": {x: "p[i]", "p[i]": f"{force} - {friction}*p[i]"} if inertial else {x: force},
        "diffusion": {driven: noise},
        "forcings": {"push": forcing},
        "observables": {
            "local": f"sum({u} + {u}**2/2 {sites})/{count}",
            "collective": f"sum({u} {sites})**2/{count}",
            "gated": f"sum({gated('observable', f'sin({u} + 1)')} {sites})/{count}",
        },
        "initial": {x: pick(random, 0, 0, centre)},
    }
    return Twin(keys, rough, friction)


def _sites(drift, noise, forcing, observable, rough=None, **parameters):
    keys = {
        "sizes": {"N": 20},
        "state": {"x": ["N"]},
        "parameters": parameters,
        "drift": {"x[i]": drift},
        "diffusion": {"x[i]": noise},
        "forcings": {"push": forcing},
        "observables": {"theta": observable},
    }
    return Twin(keys, rough)


#: The simplest model of each kind that has had a wrong answer.
KNOWN = {
    "heated-half": _sites(
        "-k*x[i]",
        "sqrt(2)*(i < n)",
        {"parameter": "k"},
        "sum(x[i] for i in range(N))**2/n",
        k=1,
        n=10,
    ),
    "last-tail": _sites(
        "-x[i]",
        "sqrt(2*T)",
        {"parameter": "T"},
        "sum((i > 4)*(x[i] > 1)*x[i] for i in range(N))/15",
        "observable",
        T=1,
    ),
    "far-forcing": _sites(
        "4 - x[i]",
        "sqrt(2)",
        {"x[i]": "max(x[i] - 4, 0)"},
        "sum(x[i] for i in range(N))/N",
        "forcing",
    ),
}


def twin_of(case):
    """By name or by seed."""
    return KNOWN[case] if case in KNOWN else random_twin(case)
