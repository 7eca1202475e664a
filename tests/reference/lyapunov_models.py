"""Seeded random linear models of the kinds that are hard for a solver, and a chain of any size."""

import numpy as np
import sympy as sp

from linresp import Model

K, T, F = sp.symbols("k T f")


def chain(sites, **changes):
    """A harmonic chain between two baths, with its current and temperature profile."""
    keys = {
        "sizes": {"N": sites},
        "state": {"q": "N", "p": "N"},
        "parameters": {"dT": 0, "gamma": 1, "m": [1] * sites} | changes.pop("parameters", {}),
        "let": {
            "v[i]": "p[i]/m[i]",
            "V": "(q[0]^2 + q[N-1]^2 + sum((q[i+1] - q[i])^2 for i in range(N - 1)))/2",
        },
        "drift": {"q[i]": "v[i]", "p[i]": "-diff(V, q[i]) - gamma*(i == 0 or i == N - 1)*v[i]"},
        "diffusion": {"p[0]": "sqrt(gamma*(2 + dT))", "p[N-1]": "sqrt(gamma*(2 - dT))"},
        "forcings": {"dT": {"parameter": "dT"}},
        "observables": {
            "current": "sum((v[i] + v[i+1])*(q[i] - q[i+1]) for i in range(N - 1))/(2*(N - 1))",
            "T[i]": "p[i]*v[i]",
        },
    }
    return Model(**keys | changes)


def _numbers(random, *shape):
    return sp.Matrix(random.integers(-9, 10, shape)) / 7


def _stable(random, size):
    root, turn = _numbers(random, size, size), _numbers(random, size, size)
    return turn - turn.T - root * root.T - sp.eye(size) / 10


def _stiff(random, size):
    return sp.diag(*(sp.Integer(10) ** int(e) for e in random.integers(-5, 6, size))) * (
        -sp.eye(size) + _numbers(random, size, size) / (2 * size)
    )


def _defective(random, size):
    return -sp.eye(size) / 3 + sp.Matrix(np.eye(size, k=1, dtype=int)) * int(random.integers(1, 9))


def _slow(random, size):
    """An oscillation that is damped only through a weak coupling."""
    matrix = sp.diag(_stable(random, size - 2), sp.Matrix([[0, 3], [-3, 0]]))
    weak = sp.Rational(1, 10 ** int(random.integers(2, 6)))
    matrix[0, -1], matrix[-1, 0] = weak, -weak
    return matrix


#: The matrix of the part that relaxes, and what two further variables do.
SCALAR_KINDS = {
    "plain": (_stable, None),
    "stiff": (_stiff, None),
    "defective": (_defective, None),
    "slow": (_slow, None),
    "conserved": (_stable, "conserved"),
    "free": (_stable, "free"),
    "mixed": (_defective, "mixed"),
}


def scalar_model(kind, seed):
    """In mixed coordinates, where no variable shows the structure. Odd seeds have wild units."""
    random = np.random.default_rng(seed)
    build, more = SCALAR_KINDS[kind]
    core = int(random.integers(3, 5))
    size = core + 2 * bool(more)
    x = sp.Matrix(sp.symbols(f"x:{size}"))
    mixing = sp.eye(size)
    for _ in range(0 if kind == "stiff" else size):
        i, j = map(int, random.choice(size, 2, replace=False))
        mixing[i, :] += mixing[j, :] * sp.Rational(int(random.integers(-5, 6)), 3)
    units = sp.diag(*(sp.Integer(10) ** int(e) for e in random.integers(-20, 7, size) * (seed % 2)))
    y, back = mixing * units.inv() * x, units * mixing.inv()
    free = {"free": [core, core + 1], "mixed": [core + 1]}.get(more, [])
    seen = [i for i in range(size) if i not in free]
    moving = [*range(core), *free]

    def field(scale=1):
        rows = _numbers(random, size, len(seen) + 1) * sp.Matrix([*(y[i] for i in seen), 1])
        return sp.Matrix([scale * rows[i] * int(i in moving) for i in range(size)])

    drift = field(F) + sp.Matrix([*(K * build(random, core) * y[:core, :]), *[0] * (size - core)])
    for i in moving:
        drift[i] += 1
        drift[i] += sum(y[j] for j in seen[core:]) + (y[0] if i in free else 0)
    if more == "free":
        drift[core] += y[core + 1]
    noise = sp.diag(*(int(i in moving) for i in range(size))) * _numbers(random, size, 2)
    linear = _numbers(random, 3, len(seen) + 1) * sp.Matrix([*(y[i] for i in seen), 1])
    return Model(
        state=list(x),
        parameters={K: 1.3, T: 0.7, F: 0},
        drift=list((back * drift).expand()),
        diffusion=(back * noise * sp.diag(sp.sqrt(T), K)).tolist(),
        initial=list(units * _numbers(random, size, 1)),
        forcings={
            "k": {"parameter": "k", "total": True},
            "T": {"parameter": "T"},
            "f": {"parameter": "f"},
            "field": list((back * field()).expand()),
        },
        observables={"linear": linear[0], "quadratic": sp.expand(K * linear[1] * linear[2])},
    )


def _table(random, *shape):
    return random.uniform(0.5, 1.5, shape).round(int(random.choice([2, 17]))).tolist()


def _network(random):
    return Model(
        sizes={"N": 11},
        state={"x": "N"},
        parameters={"W": _table(random, 11, 11), "a": _table(random, 11), "g": 0.1, "h": "g/3"},
        drift={"x[i]": "a[i] - exp(a[i])*x[i] + g*sum(W[i, j]*x[j] for j in range(N))"},
        diffusion={"x[i]": "sqrt(h*a[i])*(i < 7)"},
        forcings={"g": {"parameter": "g"}, "W": {"parameter": "W[2, 5]"}},
        observables={"spread[i]": "(x[i] - sum(x[j] for j in range(N))/N)^2"},
    )


def _free_chain(random):
    """Its total momentum is conserved and is not 0, so its centre drifts."""
    return Model(
        sizes={"N": 9},
        state={"q": "N", "v": "N"},
        noises={"w": 8},
        parameters={"m": _table(random, 9), "k": _table(random, 8), "gamma": 0.4},
        let={"pull[i]": "k[i]*(q[i+1] - q[i] - 1) + gamma*(v[i+1] - v[i])"},
        drift={"q": "v", "v[i]": "(where(i < 8, pull[i], 0) - where(i > 0, pull[i-1], 0))/m[i]"},
        diffusion={"v[i]": "(where(i < 8, w[i], 0) - where(i > 0, w[i-1], 0))/m[i]"},
        initial={"v[i]": "i/10"},
        forcings={"gamma": {"parameter": "gamma"}},
        observables={"length": "(q[8] - q[0])^2", "energy[i]": "m[i]*v[i]^2/2"},
    )


def _hopping(random):
    """Both its conserved total and its free direction differ from site to site."""
    return Model(
        sizes={"N": 17},
        state={"u": "N"},
        parameters={"a": _table(random, 17), "c": _table(random, 17), "level": 2, "bias": 0.3},
        let={"flow[i]": "(1 + bias)*a[i]*u[i] - u[mod(i + 1, N)]"},
        drift={"u[i]": "(flow[mod(i - 1, N)] - flow[i])/c[i]"},
        diffusion=0,
        initial={"u[i]": "level*a[i]"},
        forcings={"level": {"parameter": "level"}, "bias": {"parameter": "bias"}},
        observables={"u[i]": "u[i]"},
    )


def _masses(random):
    return chain(
        9,
        parameters={"m": np.exp(random.normal(size=9) / 2).tolist(), "dT": 0.5},
        forcings={"gamma": {"parameter": "gamma"}, "m": {"parameter": "m[4]", "total": True}},
    )


ARRAY_KINDS = {"network": _network, "free": _free_chain, "hopping": _hopping, "masses": _masses}


def array_model(kind, seed):
    """One with tables, which keeps its loops unless it shares its noises."""
    return ARRAY_KINDS[kind](np.random.default_rng(seed))
