"""Random expressions that have a value everywhere, with the parameters and `let`s that they need.

Every coefficient lies in [1/2, 2], and an angle is seen only through periodic functions.
"""

import contextlib
import math
import re
from dataclasses import dataclass, field, replace

import numpy as np
from random_conditions import Conditions, pick, uniform

#: What an expression may do with the state. Each level allows those before it.
CONSTANT, LINEAR, SMOOTH, KINKS, JUMPS = range(5)
#: How often the innermost term of one expression may be evaluated.
MOST_REPEATS = 1200


@dataclass(frozen=True)
class Place:
    """Where an expression stands.

    Attributes:
        ranges: index → its least and its greatest value.
        bare: the shape of a bare key, whose like need no index.
        repeats: how often the loops around it run.
        in_label: whether `mod` would set the range of an indexed observable.
    """

    ranges: dict = field(default_factory=dict)
    bare: tuple = ()
    repeats: int = 1
    in_label: bool = False

    def inside(self, low, high):
        """A new index, and the place in its loop."""
        name = next(name for name in "ijklmrst" if name not in self.ranges)
        ranges, repeats = {**self.ranges, name: (low, high)}, self.repeats * (high - low + 1)
        return name, replace(self, ranges=ranges, repeats=repeats)

    def narrowed(self, name, low, high):
        return replace(self, ranges={**self.ranges, name: (low, high)})


def weighted(random, *options):
    """Call one of some (weight, function)."""
    weights = np.array([weight for weight, _ in options], float)
    return options[random.choice(len(options), p=weights / weights.sum())][1]()


class Formulas:
    """The expressions of one model. Shapes are tuples of the sizes' names.

    Attributes:
        angles: the variables that may have the `period`.
        parameters, lets: what has been declared so far.
        fixed: the parameters that a forcing must not vary.
    """

    def __init__(self, random, sizes, state, angles):
        self.random, self.sizes, self.state, self.angles = random, sizes, state, angles
        self.conditions = Conditions(random, max(sizes["N"], 4))
        self.parameters, self.lets, self._made = {}, {}, {}
        self.period = self.pick("2*pi", "2*pi", "L", "3")
        self.fixed = {"L": uniform(random, 2.5, 5), **self.conditions.parameters}
        self.fixed["knots"] = [-1.23, -0.21, 0.13, 0.41, 2.07]

    def pick(self, *choices):
        return pick(self.random, *choices)

    def chance(self, probability):
        return self.random.random() < probability

    def number(self):
        return uniform(self.random, 0.5, 1.5)

    @contextlib.contextmanager
    def seeing(self, name):
        """Meanwhile, expressions hold no other variable."""
        state, self.state = self.state, {name: self.state[name]}
        yield
        self.state = state

    def _named(self, kind, make):
        """One of that kind which exists already, or a new one."""
        if self._made.get(kind) and self.chance(0.6):
            return self.pick(*self._made[kind])
        new = make()
        self._made.setdefault(kind, []).append(new)
        return new

    def _declare(self, letter, value):
        name = f"{letter}{len(self.parameters)}"
        self.parameters[name] = value
        return name

    def parameter(self):
        """One that is given as a number."""
        return self._named("parameter", lambda: self._declare("a", self.number()))

    def _following(self):
        a, b = self.parameter(), self.pick(*self._made.get("follower", []), self.parameter())
        return self.pick(f"({a} + {b})/2", f"sqrt({a}*{b})", f"1/{b}", f"{b}^(1/N)", b)

    def follower(self):
        return self._named("follower", lambda: self._declare("b", self._following()))

    def _table(self):
        sizes = [size for size in self.sizes if size != "K"]
        shape = tuple(self.pick("N", *sizes) for _ in range(self.pick(1, 1, 2)))
        if "K" in self.sizes and self.chance(0.5):
            shape = ("K",)
        table = self.random.uniform(0.5, 1.5, [self.sizes[n] for n in shape]).round(2)
        table = table.astype(object)
        for _ in range(self.pick(0, 0, 1, 3)):
            table.flat[self.random.integers(table.size)] = self._following()
        # The first entry decides, so that a seed's other draws stay what they were.
        if str(table.flat[0])[-1] in "27N" and table.size <= 200:
            axes = list(shape) if len(shape) > 1 else shape[0]
            return self._declare("W", {"shape": axes, "fill": table.flat[0]}), shape
        return self._declare("W", table.tolist()), shape

    def _curve(self):
        """A value for each of the `knots`, of which one may follow the parameters."""
        values = [self.number() for _ in self.fixed["knots"]]
        if self.chance(0.4):
            values[self.random.integers(len(values))] = self._following()
        return self._declare("Y", values)

    def index(self, at, low, high):
        """A whole-number expression with values in [low, high]."""
        size = next((name for name, n in self.sizes.items() if n == high + 1), str(high + 1))
        last = f"{size} - 1"
        options = [(1, str(self.random.integers(low, high + 1))), (0.5, last), (0.5, str(low))]
        for newness, (i, (a, b)) in enumerate(at.ranges.items(), 1):
            fits = [
                (8, i, a, b),
                (12, f"{i} + 1", a + 1, b + 1),
                (12, f"{i} - 1", a - 1, b - 1),
                (1, f"{last} - {i}", high - b, high - a),
                (0.5, f"floor({i}/2)", a // 2, b // 2),
                (0.5, f"min({i} + 1, {last})", min(a + 1, high), min(b + 1, high)),
            ]
            if not at.in_label or b == high:
                fits += [(2, f"mod({i} {self.pick('+ 1', '- 1', '+ 2')}, {size})", 0, high)]
            options += [(newness**2 * w, text) for w, text, p, q in fits if low <= p and q <= high]
        return weighted(self.random, *((w, lambda text=text: text) for w, text in options))

    def entry(self, at, name, shape):
        if not shape or (shape == at.bare and self.chance(0.8)):
            return name
        return f"{name}[{', '.join(self.index(at, 0, self.sizes[n] - 1) for n in shape)}]"

    def let(self, at, kind, make):
        """A use of a `let`, plain or indexed, whose text comes from `make(place)`."""

        def new():
            inner, indices = Place(repeats=at.repeats), []
            for _ in range(self.pick(0, 1, 1, 1, 2) if at.ranges else self.pick(0, 0, 1)):
                size = self.sizes["N"]
                index, inner = inner.inside(0, max(0, size - self.pick(1, 1, 2)))
                indices.append(index)
            text = make(replace(inner, repeats=max(at.repeats, inner.repeats)))
            name = f"f{len(self.lets)}"
            self.lets[f"{name}[{', '.join(indices)}]" if indices else name] = text
            return name, list(inner.ranges.values())

        # The cost of a `let` suits only loops as short as those that it was made in.
        name, ranges = self._named((kind, at.repeats.bit_length() // 3, at.in_label), new)
        return f"{name}[{', '.join(self.index(at, *r) for r in ranges)}]" if ranges else name

    def fixed_condition(self, at, depth=1):
        """One on indices, sizes and parameters."""
        names = list(at.ranges)
        i, j = (self.pick(*names), self.pick(*names)) if names else (None, None)

        def on_lets():
            steps = self.let(at, "steps", lambda p: f"where({self.fixed_condition(p, 0)}, 1, 2)")
            return f"{steps} {self.pick('> 1', '== 1', '< 1.5')}"

        return weighted(
            self.random,
            (1, lambda: self.conditions.on_parameters(self.chance(0.5))),
            (8 * bool(names), lambda: re.sub(r"\bi\b", i, self.conditions.on_sites())),
            (4 * (i != j), lambda: self.pick(f"{i} != {j}", f"{i} < {j}", f"abs({i} - {j}) == 1")),
            (2 * depth, lambda: self.let(at, "fixed", lambda p: self.fixed_condition(p, 0))),
            (2 * depth, on_lets),
            (depth / 2, lambda: f"not ({self.fixed_condition(at, 0)})"),
        )

    def state_condition(self, at, depth=1):
        x = self.variable(at)
        threshold = self.pick(0, 0.3, -0.4, 0.3) if self.chance(0.8) else f"{self.parameter()}/2"

        def joined():
            other = self.pick(self.state_condition, self.fixed_condition)(at, 0)
            return f"({self.state_condition(at, 0)}) {self.pick('and', 'or')} ({other})"

        def on_lets():
            steps = self.let(at, "levels", lambda p: f"where({self.state_condition(p, 0)}, 1, 2)")
            return f"{steps} > 1.5"

        return weighted(
            self.random,
            (6, lambda: f"{x} {self.pick('<', '>', '<=', '>=')} {threshold}"),
            (1, lambda: f"-0.5 < {x} < 0.7"),
            (depth, joined),
            (depth, on_lets),
            (2 * depth, lambda: self.let(at, "condition", lambda p: self.state_condition(p, 0))),
        )

    def coefficient(self, at, depth=1):
        """A constant in [1/2, 2]."""

        def simple():
            return self.coefficient(at, 0)

        def graded():
            i = self.pick(*at.ranges)
            return f"(1 + {i}/{at.ranges[i][1] + 1})"

        return weighted(
            self.random,
            (4, lambda: str(self.number())),
            (5, self.parameter),
            (1.5, self.follower),
            (1 + 2 * bool(at.ranges), lambda: self.entry(at, *self._named("table", self._table))),
            (bool(at.ranges), graded),
            (1.5 * depth, lambda: f"where({self.fixed_condition(at)}, {simple()}, {simple()})"),
            (depth, lambda: self.let(at, "coefficient", lambda p: self.coefficient(p, 0))),
        )

    def phase(self, angle):
        return angle if self.period == "2*pi" else f"2*pi*({angle})/{self.period}"

    def variable(self, at, level=SMOOTH):
        """An entry of the state, or a periodic function of it."""
        name = self.pick(*self.state)
        x = self.entry(at, name, self.state[name])
        if name not in self.angles:
            return x
        if self.chance(0.3) and (other := self.entry(at, name, self.state[name])) != x:
            x = f"{x} - {other}"
        if level == JUMPS and self.chance(0.3):
            return f"{self.pick('wrap', 'mod')}({x}, {self.period})"
        return f"{self.pick('sin', 'cos')}({self.phase(x)})"

    def _can_sum(self, at, size="N"):
        return at.repeats * self.sizes[size] <= MOST_REPEATS and len(at.ranges) < 5

    def total(self, at, make):
        """The mean of `make(place)` over one or two loops."""
        size = self.pick("N", *(n for n in self.sizes if self._can_sum(at, n)))
        if "K" in self.sizes and self._can_sum(at, "K") and self.chance(0.6):
            size = "K"
        n, outer = self.sizes[size], [i for i, (_, b) in at.ranges.items() if b < self.sizes[size]]
        bounds = [(size, 0, n - 1)] * 3
        bounds += [(f"{size} - 1", 0, n - 2), (f"1, {size}", 1, n - 1)] if n > 1 else []
        for i in outer if n > 1 else ():
            bounds += [(i, 0, n - 2), (f"{i} + 1, {size}", 1, n - 1), (f"{i} + 1", 0, n - 1)]
        text, low, high = self.pick(*bounds)
        j, inner = at.inside(low, high)
        clauses, count = f"for {j} in range({text})", size
        if size == "N" and n > 1 and self._can_sum(inner) and self.chance(0.2):
            text, high = self.pick(("N", n - 1), (j, n - 2))
            k, inner = inner.inside(0, high)
            clauses, count, outer, j = f"{clauses} for {k} in range({text})", "N^2", [j], k
        if self.chance(0.25):
            skipped = f"{j} != {self.pick(*outer, *outer, 1)}"
            clauses += f" if {self.pick(skipped, skipped, f'mod({j}, 2) == 0')}"
        return f"(sum({make(inner)} {clauses})/{count})"

    def guarded(self, at, make):
        """A branch whose indices may be out of range where it is not taken."""
        i = self.pick(*(i for i, (a, b) in at.ranges.items() if a < b))
        a, b = at.ranges[i]
        end = "N - 1" if b == self.sizes["N"] - 1 else b
        if self.chance(0.5):
            inner, taken, skipped = at.narrowed(i, a + 1, b), f"{i} > {a}", f"{i} == {a}"
        else:
            inner, taken, skipped = at.narrowed(i, a, b - 1), f"{i} < {end}", f"{i} >= {end}"
        other = self.pick(0, 0, self.number())
        if self.chance(0.7):
            return f"where({taken}, {make(inner)}, {other})"
        return f"where({skipped}, {other}, {make(inner)})"

    def _energy(self, name, u, level):
        if name in self.angles:
            shapes = [f"cos({self.phase(u)})"]
            return self.pick(*shapes, *[f"wrap({u}, {self.period})^2/2"] * (level == JUMPS))
        shapes = [f"({u})^2/2"]
        if level >= SMOOTH:
            shapes += [f"({u})^4/40", f"log(cosh({u}))", f"exp(-({u})^2)", f"sqrt(1 + ({u})^2)"]
        if level >= KINKS:
            shapes += [f"where(({u})^2 < 1, (1 - ({u})^2)^2, 0)", f"max({u}, 0)^2/2"]
        return self.pick(*shapes)

    def _energies(self, name, level, at):
        """One entry's energy, or a sum over the sites, the bonds or the pairs of an array."""
        if not (shape := self.state[name]) or self.chance(0.15):
            entry = self.entry(Place(), name, shape)
            return f"{self.coefficient(at)}*{self._energy(name, entry, level)}"
        size, n = shape[0], self.sizes[shape[0]]
        kind = self.pick("sites", "sites", "bonds", "ring", "pairs", "all") if n > 1 else "sites"
        i, inner = at.inside(0, n - 1 - (kind == "bonds"))
        clauses = f"for {i} in range({size}{' - 1' * (kind == 'bonds')})"
        other, condition = {"bonds": f"{i} + 1", "ring": f"mod({i} + 1, {size})"}.get(kind), ""
        if kind in ("pairs", "all"):
            other, inner = inner.inside(0, n - 1)
            span = self.pick(i, f"{i} + 1, {size}") if kind == "pairs" else size
            clauses += f" for {other} in range({span})"
            condition = f" if {other} != {i}" * (kind == "all")
        rest = ""
        for axis in shape[1:]:
            k, inner = inner.inside(0, self.sizes[axis] - 1)
            rest, clauses = f", {k}", f"{clauses} for {k} in range({axis})"
        u = f"{name}[{other}{rest}] - {name}[{i}{rest}]" if other else f"{name}[{i}{rest}]"
        factor = f"{self.coefficient(inner)}*" if self.chance(0.4) else ""
        energy = f"sum({factor}{self._energy(name, u, level)} {clauses}{condition})"
        return energy + f"/{size}" * (kind in ("pairs", "all"))

    def gradient(self, at, name, entry, level):
        """`diff` of a potential in that entry of the variable `name`."""

        def potential(at):
            parts = [self._energies(name, level, at) for _ in range(self.pick(1, 1, 2, 3))]
            parts = [f"{self.coefficient(at)}*{p}" if self.chance(0.3) else p for p in parts]
            text = (self.pick(" + ", " - ") if name in self.angles else " + ").join(parts)
            return self.pick(text, text, f"({text})/2", f"{self.parameter()}*({text})")

        def new():
            text = potential(Place())
            self.lets[let := f"V{len(self.lets)}"] = text
            return let

        if self.chance(0.7):
            return f"diff({self._named(('potential', name, level), new)}, {entry})"
        return f"diff({potential(replace(at, bare=()))}, {entry})"

    def term(self, at, level, depth=2):
        """A factor that grows at most linearly with the state."""
        if level == CONSTANT:
            return self.coefficient(at)
        if not depth:
            return self.variable(at, level)

        def part(place=at, level=level):
            return self.term(place, level, depth - 1 if self.chance(0.7) else 0)

        def smooth():
            u, c = part(), self.coefficient(at)
            return self.pick(
                *(f"{name}({u})" for name in ("sin", "cos", "tanh", "atan", "asinh", "erf")),
                f"tanh({c} - {u})",
                f"exp(-({u})^2/2)",
                f"({c}/(1 + ({u})^2))",
                f"sqrt({c} + ({u})^2)",
                f"log(2 + sin({u}))",
                f"(2 + cos({u}))^({c}/2)",
            )

        def kink():
            u = part()
            text = self.pick(f"abs({u})", f"max({u}, 0)", f"min({u}, {self.coefficient(at)})")
            if len(text) % 3:
                return text
            return f"interp({u}, knots, {self._named('curve', self._curve)})"

        def jump():
            x = self.variable(at)
            return self.pick(
                f"sign({x})",
                f"heaviside({x} - 0.2)",
                f"floor({x})",
                f"mod({x}, 1.3)",
                f"wrap({x}, 1.7)",
                f"where({x} > 0, log(1 + {x}), 0)",
                f"where({x} > 0.2, {x} - 0.2, 0)",
            )

        def derivative():
            name = self.pick(*self.state)
            x = self.entry(at, name, self.state[name])
            inner = self.term(at, min(level, SMOOTH), 1)
            if name in self.angles or self.chance(0.3):
                a = self.parameter()
                return f"diff({a}^2*{inner}/2, {a})"
            return f"diff({x}*{inner}, {x})" if level == LINEAR else f"diff(sin({x})*{inner}, {x})"

        def chosen(condition):
            return f"where({condition(at)}, {part()}, {part() if self.chance(0.5) else 0})"

        can_guard = any(a < b for a, b in at.ranges.values())
        return weighted(
            self.random,
            (2, part),
            (3, lambda: f"{self.coefficient(at)}*{part()}"),
            (2, lambda: f"({part()} {self.pick('+', '-')} {part()})/2"),
            (2 * self._can_sum(at), lambda: self.total(at, part)),
            (3 * can_guard, lambda: self.guarded(at, part)),
            (1.5, lambda: chosen(self.fixed_condition)),
            (1, lambda: f"({self.fixed_condition(at)})*{part()}"),
            (2, lambda: self.let(at, ("term", level), part)),
            (0.5 * (at.repeats < 60), derivative),
            (5 * (level >= SMOOTH), smooth),
            (2 * (level >= SMOOTH), lambda: f"tanh({part()})*{part()}"),
            (3 * (level >= KINKS), kink),
            (2 * (level == JUMPS), jump),
            (3 * (level == JUMPS), lambda: chosen(self.state_condition)),
            (1 * (level == JUMPS), lambda: f"({self.state_condition(at)})"),
        )

    def amplitude(self, at, level):
        """A size of noise, which is positive or else 0 at some indices."""
        c = self.coefficient(at)
        size = self.pick(c, c, f"sqrt(2*{c})")
        if level > CONSTANT and self.chance(0.8):
            u = self.term(at, level, 1)
            size += self.pick(f"*(1 + tanh({u})/2)", f"*sqrt(2 + sin({u}))", f"/(2 + cos({u}))")
        if at.ranges and self.chance(0.12):
            condition = self.fixed_condition(at)
            return self.pick(f"({condition})*{size}", f"where({condition}, {size}, 0)")
        return size

    def count(self, shape):
        return math.prod(self.sizes[n] for n in shape)
