"""A model file's meaning, from docs/model-reference.md alone and with none of the library's code.

Points have the shape (variable, point). Every result has the point as its last axis.
"""

import contextlib
import itertools

import numpy as np
from grammar.interpreter import Scope, formula


def split(key):
    """'q[i, 0]' → ('q', ('i', '0'))."""
    name, _, rest = key.partition("[")
    return name, tuple(part.strip() for part in rest[:-1].split(",")) if rest else ()


def label(name, place):
    return f"{name}{list(place)}" if place else name


def as_list(value):
    return value if isinstance(value, list) else [value]


class Reader:
    """The model that a file's keys describe.

    Attributes:
        entries: (name, place) for each variable, and `noises` the same for each column of σ.
        constants: the scope of the sizes and the parameters.
    """

    def __init__(self, keys):
        self.keys = keys
        self.formulas, tables = {}, set()
        sizes = {(name, ()): size for name, size in keys.get("sizes", {}).items()}
        for name, value in keys.get("parameters", {}).items():
            if isinstance(value, dict):
                shape = [formula(n)(Scope(sizes, {})) for n in as_list(value["shape"])]
                value = np.full(shape, value["fill"], object)
            table = np.array(value, dtype=object)
            self.formulas |= {(name, at): formula(table[at]) for at in np.ndindex(table.shape)}
            tables |= {name} if table.shape else set()
        for key, text in keys.get("let", {}).items():
            name, indices = split(key)
            self.formulas[name] = formula(text, indices)
        self.constants = Scope({("pi", ()): np.pi, ("inf", ()): np.inf, **sizes}, self.formulas)

        self.shapes, noises = self._shapes(keys["state"]), self._shapes(keys.get("noises", {}))
        self.arrays = frozenset(tables | {x for x, s in (self.shapes | noises).items() if s})
        self.entries, self.noises = (
            [(name, place) for name, shape in shapes.items() for place in np.ndindex(shape)]
            for shapes in (self.shapes, noises)
        )
        self.names = [label(*entry) for entry in self.entries]
        diffusion = keys["diffusion"]
        self.is_matrix = isinstance(diffusion, list) and isinstance(diffusion[0], list)
        columns = len(diffusion[0] if self.is_matrix else self.entries)
        self.noises = self.noises or [("dW", (k,)) for k in range(columns)]

    def shape_of(self, parameter):
        places = [key[1] for key in self.formulas if key[0] == parameter and type(key) is tuple]
        return tuple(n + 1 for n in max(places))

    def _shapes(self, given):
        if not isinstance(given, dict):
            return dict.fromkeys(as_list(given), ())
        return {x: tuple(formula(n)(self.constants) for n in as_list(s)) for x, s in given.items()}

    def covered(self, key):
        """(row, {index: value}) for each entry that a key stands for."""
        name, parts = split(key)
        free = [p for p in parts if p.isidentifier() and (p, ()) not in self.constants.given]
        for row, (x, place) in enumerate(self.entries):
            if x == name:
                pairs = list(zip(parts, place, strict=False))
                if all(p in free or formula(p)(self.constants) == n for p, n in pairs):
                    yield row, {p: n for p, n in pairs if p in free}

    def _by_row(self, given):
        if not isinstance(given, dict):
            texts = given if isinstance(given, list) else [given] * len(self.entries)
            return {row: (text, {}) for row, text in enumerate(texts)}
        return {row: (given[key], free) for key in given for row, free in self.covered(key)}

    def _rows(self, given, scope, missing=0.0):
        """One value for each variable."""
        values = [missing] * len(self.entries)
        for row, (text, free) in self._by_row(given).items():
            function = formula(text, tuple(free), self.arrays)
            values[row] = function(scope, *free.values(), at=self.entries[row][1])
        return values

    def _stacked(self, values, scope):
        """As (row, difference..., noise, point)."""
        blank = np.zeros((1,) * (scope.depth + 1) + (np.shape(scope.get(*self.entries[0]))[-1],))
        return np.array(np.broadcast_arrays(blank, *values)[1:], float)

    def _scope(self, points, switches=None):
        state = dict(zip(self.entries, points[:, None], strict=True))
        return Scope(self.constants.given | state, self.formulas, switches=switches)

    def _field(self, given, scope):
        return self._stacked(self._rows(given, scope), scope)

    def _sigma(self, scope):
        """Each variable's noise term, with each noise in turn at 1."""
        units, given = np.eye(len(self.noises))[:, :, None], self.keys["diffusion"]
        if "noises" in self.keys:
            return self._field(given, scope.having(dict(zip(self.noises, units, strict=True))))
        if self.is_matrix:
            rows = [zip(row, units, strict=True) for row in given]
            terms = [sum(formula(text)(scope) * unit for text, unit in row) for row in rows]
        else:
            terms = [s * unit for s, unit in zip(self._rows(given, scope), units, strict=True)]
        return self._stacked(terms, scope)

    def _drift(self, scope):
        drift = self._field(self.keys["drift"], scope)
        if self.keys.get("convention") == "stratonovich":
            columns = dict(zip(self.entries, self._sigma(scope), strict=True))
            drift = drift + scope.slope(self._sigma, columns).sum(axis=-2, keepdims=True) / 2
        return drift

    def _observed(self, scope):
        """Label → value. A free index takes each value at which every entry exists."""
        found, longest = {}, max([1, *itertools.chain(*self.shapes.values())])
        for key, text in self.keys["observables"].items():
            name, indices = split(key)
            function = formula(text, indices)
            for place in itertools.product(range(longest + 1), repeat=len(indices)):
                with contextlib.suppress(IndexError) if indices else contextlib.nullcontext():
                    found[label(name, place)] = function(scope, *place)
        return found

    def _observables(self, scope):
        return self._stacked(self._observed(scope).values(), scope)

    def _limits(self, scope):
        walls = self.keys.get("reflecting", {})
        sides = ({key: wall[n] for key, wall in walls.items()} for n in (0, 1))
        return [self._rows(s, scope, far) for s, far in zip(sides, (-np.inf, np.inf), strict=True)]

    def varied(self, forcing):
        """(name, place) of the parameter that a forcing varies, or None for a field."""
        given = self.keys["forcings"][forcing]
        if isinstance(given, dict) and "parameter" in given:
            name, place = split(given["parameter"])
            return name, tuple(map(int, place))
        return None

    def _change(self, function, forcing, points):
        scope, parameter = self._scope(points), self.varied(forcing)
        return scope.slope(function, {parameter: 1}) if parameter else 0 * function(scope)

    def drift(self, points):
        """Itô's b."""
        return self._drift(self._scope(points))[:, 0]

    def sigma(self, points):
        """As (variable, noise, point)."""
        shape = len(self.entries), len(self.noises), points.shape[1]
        return np.broadcast_to(self._sigma(self._scope(points)), shape)

    def observables(self, points):
        return self._observables(self._scope(points))[:, 0]

    def observable_names(self):
        return list(self._observed(self._scope(self.points(2))))

    def force(self, forcing, points):
        """F, which for a parameter is the derivative of Itô's b."""
        if self.varied(forcing):
            return self._change(self._drift, forcing, points)[:, 0]
        return self._field(self.keys["forcings"][forcing], self._scope(points))[:, 0]

    def sigma_change(self, forcing, points):
        shape = len(self.entries), len(self.noises), points.shape[1]
        return np.broadcast_to(self._change(self._sigma, forcing, points), shape)

    def direct(self, forcing, points):
        """∂θ/∂ε, which is 0 without `total: true`."""
        is_total = self.varied(forcing) and self.keys["forcings"][forcing].get("total", False)
        return self._change(self._observables, forcing, points)[:, 0] * bool(is_total)

    def periods(self):
        """0 on the real line."""
        return np.array(self._rows(self.keys.get("periodic", {}), self.constants), float)

    def start(self):
        if "initial" not in self.keys:
            return None
        return np.array(self._rows(self.keys["initial"], self.constants), float)

    def limits(self, forcing=None, push=0.0):
        """The lower and the upper walls, as (2, variable), with a forcing's parameter pushed."""
        parameter = forcing and self.varied(forcing)
        moved = {parameter: self.constants.get(*parameter) + push} if parameter else {}
        return np.array(self._limits(self.constants.having(moved)), float)

    def moves_a_wall(self, forcing):
        return bool(np.any(self.limits(forcing, 0.01) != self.limits()))

    def points(self, count, seed=0):
        """Random points between the walls."""
        lower, upper = np.clip(self.limits(), -2.5, 2.5)[:, :, None]
        return np.random.default_rng(seed).uniform(lower, upper, (len(self.entries), count))

    def switches(self, key):
        """Which of "variable", "kink" and "jump" stand in b, σ, the forcings or θ as written."""
        scope = self._scope(self.points(2), found := set())
        if key == "forcings":
            for forcing, given in self.keys[key].items():
                if self.varied(forcing):
                    scope.diff(self._drift, *self.varied(forcing))
                else:
                    self._field(given, scope)
        else:
            parts = {"drift": self._drift, "diffusion": self._sigma, "observables": self._observed}
            parts[key](scope)
        return found

    def momentum(self, row):
        """The one other variable in which this one's drift is odd, if there is one."""
        point, d = self.points(1), len(self.entries)
        drifts = self.drift(point * (1 - 2 * np.eye(d, d + 1)))[row]
        odd = [j for j in range(d) if j != row and drifts[j] == -drifts[d] != 0]
        return odd[0] if len(odd) == 1 and not self.periods()[odd[0]] else None

    def at_walls(self):
        """Row → "reflect", "stop", or the row of the momentum with which it bounces."""
        found, is_noisy = {}, self.sigma(self.points(4)).any(axis=(1, 2))
        for row, (wall, _) in self._by_row(self.keys.get("reflecting", {})).items():
            if is_noisy[row]:
                found[row] = "reflect"
            else:
                momentum = None if wall[2:] == ["stop"] else self.momentum(row)
                found[row] = "stop" if momentum is None else momentum
        return found

    def euler_step(self, points, step, normals):
        """The normals have the shape (noise, point). Periodic variables are not wrapped."""
        kicks = np.einsum("ikp,kp->ip", self.sigma(points), normals)
        ends, limits = points + step * self.drift(points) + np.sqrt(step) * kicks, self.limits()
        for row, rule in self.at_walls().items():
            x = ends[row]
            while np.any(beyond := x != (nearest := np.clip(x, *limits[:, row]))):
                x[:] = nearest if rule == "stop" else 2 * nearest - x
                if rule not in ("stop", "reflect"):
                    ends[rule, beyond] *= -1
        return ends
