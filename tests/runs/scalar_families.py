"""Random models in one variable, in natural units. Each family gives (arguments, response)."""

from dataclasses import dataclass, field, replace

from random_conditions import pick, uniform
from runs.exact_answers import CELLS, scalar_mean, slope


@dataclass(frozen=True)
class Scalar:
    """An equation in x, whose law lies within 30 of `centre`, or on a circle of length 2π.

    `forcing` is a parameter's name or else a force, and `switches` are all the kinks and jumps.
    """

    drift: str
    noise: str
    observable: str
    forcing: str
    parameters: dict
    switches: tuple = ()
    centre: float = 0
    periodic: bool = False
    start: str | float | None = None
    #: Further entries of the forcing.
    options: dict = field(default_factory=dict)

    def response(self, cells=CELLS, **indices):
        # The core has cells of its own, which are finer than those of the tails.
        line = [self.centre + reach for reach in (-30, -5, 5, 30)]
        edges = [*(["0", "2*pi"] if self.periodic else line), *self.switches]

        def mean(push):
            names, drift = {**self.parameters, **indices}, self.drift
            if self.forcing in self.parameters:
                names[self.forcing] += push
            else:
                drift = f"{drift} + {push}*({self.forcing})"
            return scalar_mean(
                drift, self.noise, self.observable, names, edges, self.periodic, cells
            )

        return slope(mean)

    def solved(self):
        varied = {"parameter": self.forcing, **self.options}
        keys = {
            "state": {"x": []},
            "parameters": self.parameters,
            "drift": {"x": self.drift},
            "diffusion": {"x": self.noise},
            "forcings": {
                "push": varied if self.forcing in self.parameters else {"x": self.forcing}
            },
            "observables": {"theta": self.observable},
        }
        if self.periodic:
            keys["periodic"] = {"x": "2*pi"}
        else:
            keys["initial"] = {"x": self.centre if self.start is None else self.start}
        return keys, self.response()


def _well(random):
    """A smooth well at any place, with the parameters a (a place), g (a strength), k and T."""
    centre = pick(random, 0, 0, 3, -12, 100)
    u = f"(x - {centre})" if centre else "x"
    drift = pick(
        random,
        f"-k*{u}",
        f"-k*{u} - {uniform(random, 0.05, 0.5)}*{u}**3",
        f"-k*{u} + {uniform(random, 0.5, 2)}*tanh({u})",
        f"-k*{u} + {uniform(random, 0.3, 1)}*sin(2*{u} + 1)",
    )
    parameters = {
        "a": round(centre + uniform(random, -0.8, 1.2), 3),
        "g": uniform(random, 0.4, 2),
        "k": uniform(random, 0.7, 2),
        "T": uniform(random, 0.5, 1.5),
    }
    observable = pick(random, "x", f"{u}**2 + {u}", f"tanh({u})")
    return Scalar(drift, "sqrt(2*T)", observable, "1", parameters, ("a",), centre)


def _ring(random):
    """A washboard with the same parameters, tilted or not."""
    tilt = pick(random, 0, uniform(random, 0.3, 2))
    parameters = {
        "a": uniform(random, 1, 5),
        "g": uniform(random, 0.4, 2),
        "k": uniform(random, 0.5, 2),
        "T": uniform(random, 0.5, 1.5),
    }
    observable = pick(random, "sin(x)", "cos(x)", "cos(x - 1)")
    drift = f"{tilt} - k*sin(x)"
    return Scalar(drift, "sqrt(2*T)", observable, "1", parameters, ("a", "pi"), periodic=True)


def moved_kink(random):
    """Walls, springs that go slack and queues. The force is continuous where a moves its switch."""
    base = _well(random)
    term, more = pick(
        random,
        ("where(x > a, 3*g*(x - a), 0)", ()),
        ("where(x < a, -g*(x - a)**2, 0)", ()),
        ("2*g*max(x - a, 0)", ()),
        (f"g*(min(x, a) - {base.centre})", ()),
        ("g*(x > a)*tanh(x - a)", ()),
        ("g*min(max(x - a, -1), 1)", ("a - 1", "a + 1")),
        ("0.3*k*abs(x - a)", ()),
    )
    forcing = pick(random, "a", "a", "a", "T")
    changes = {"drift": f"{base.drift} - ({term})", "switches": ("a", *more), "forcing": forcing}
    return replace(base, **changes).solved()


def drift_jump(random):
    """Dry friction, relays and sawtooth ratchets. No forcing moves the jump."""
    if random.random() < 0.3:
        base = _ring(random)
        drift = f"{pick(random, 0, 0.5)} + g*where(mod(x, 2*pi) < a, -2/a, 2/(2*pi - a))"
    else:
        base = _well(random)
        jumps = ("g*sign(x - a)", "g*(x > a)", "where(x < a, -g, g/2)", "g*(x < a)/2")
        drift = f"{base.drift} - {pick(random, *jumps)}"
    return replace(base, drift=drift, forcing=pick(random, "1", "g", "T")).solved()


def observable_jump(random):
    """The chance of a region or a mean over it, whose edge may be the parameter that is varied."""
    if random.random() < 0.25:
        base = replace(_ring(random), observable=pick(random, "sin(x) > 0", "mod(x, 2*pi) < a"))
        return replace(base, forcing=pick(random, "1", "k", "T")).solved()
    base = _well(random)
    shapes = ("x > a", "(x > a)*(x - a + 1)", "sign(x - a)", "abs(x - a - 1) < 1")
    base = replace(base, observable=pick(random, *shapes), switches=("a", "a + 2"))
    if random.random() < 0.5:
        return replace(base, forcing=pick(random, "1", "k", "T")).solved()
    drift = base.drift + pick(random, "", " + 0.4*k*max(x - a, 0)", " - g*tanh(x - a)")
    return replace(base, drift=drift, forcing="a", options={"total": True}).solved()


def noise_jump(random):
    """A hot region, on a circle or in a well. No forcing moves its edge."""
    if random.random() < 0.4:
        base, hot = _ring(random), pick(random, "sin(x) > 0", "mod(x, 2*pi) < a")
    else:
        base, hot = _well(random), pick(random, "x > a", "x < a")
    noise = pick(random, f"sqrt(2*where({hot}, T + g, T))", f"sqrt(2*T)*(1 + g*({hot})/2)")
    return replace(base, noise=noise, forcing=pick(random, "g", "g", "T", "1")).solved()


def noise_parameter(random):
    """A parameter of a smooth σ that varies with the state."""
    base = pick(random, _well, _well, _ring)(random)
    shapes = ["sqrt(2*T + g*(1 + sin(x - a)))", "sqrt(2*T)*exp(g*cos(x - a)/4)"]
    if not base.periodic:
        shapes += ["sqrt(2*T)*(1 + g*tanh(x - a)/4)", "sqrt(T + g/(1 + (x - a)**2))"]
    return replace(base, noise=pick(random, *shapes), forcing=pick(random, "g", "T")).solved()


def idle_start(random):
    """The varied parameter sets the start as well, which the process forgets."""
    base = _well(random)
    forcing = pick(random, "a", "k", "T")
    start = {"a": "a", "k": f"{base.centre} + 3/k", "T": f"{base.centre} - 2*sqrt(T)"}[forcing]
    drift = f"{base.drift} - g*(x - a)"
    return replace(base, drift=drift, forcing=forcing, start=start).solved()
