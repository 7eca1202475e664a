"""Lets any scheme cope with a pole or a root in the coefficients.

Each divisor or radicand d becomes max(d, ℓ). The floor ℓ lies where the step can no longer follow
the motion, so a force stops growing there and pushes back whatever has overshot. As h → 0 so
does ℓ, and the change is one more part of the step's bias.

ℓ is first fitted at one point of the zero, where the process may never go. The states that the
pilots visit have the last word: see `narrower_widths`.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from linresp.expressions.algebra import nodes, rebuilt
from linresp.expressions.arrays import indices_in
from linresp.expressions.differential import differential, is_guarded, is_guarded_root
from linresp.expressions.numeric import Above, Floored
from linresp.methods.calculus import along, along_noise, curvature, generator, gradient
from linresp.methods.rates import local_rates
from linresp.model import Model
from linresp.model.sde import Rule
from linresp.properties.domain import Array
from linresp.properties.zeros import as_power, keeps_its_sign

#: The step, as the floors see it.
FLOOR_STEP = sp.Symbol("floor_step", positive=True)
#: The values of d at which a zero is approached, as shares of its value at the start.
_APPROACH = 4.0 ** -np.arange(2, 9)
#: What grows by more than this along the approach is singular.
_SINGULAR_GROWTH = 20
#: A floor is narrowed once it is this many times as wide as the states on it call for.
_TOO_WIDE = 2
#: And at one time by no more than this, since a rate may be 0 at those states by chance.
_MOST_NARROWING = 1e-12


@dataclass(frozen=True)
class Edge:
    """The zero of `base`, and the floor `level` under `side`·base.

    Attributes:
        guarded: the base, with the floors that lie inside it.
        side: 1 or −1, or 0 where both signs of the base are in use.
        reachable: whether the SDE itself gets to the zero, by Feller's test.
        width: the constant by which the fitted floor is multiplied.
        needed: the share of the floor that the motion at a state calls for. Beyond the zero it
            is negative, if only as −0, or has no value.
    """

    base: sp.Expr
    guarded: sp.Expr
    side: int
    level: sp.Expr
    reachable: bool
    width: sp.Symbol
    needed: sp.Expr

    def _compared(self, base: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        return (self.side * base, self.level) if self.side else (base**2, self.level**2)

    def under(self, base: sp.Expr) -> sp.Expr:
        """The base with its floor. With no side, a force then passes smoothly through zero."""
        return Floored(*self._compared(base)) / (self.side or base)

    @property
    def clear(self) -> sp.Expr:
        """1 at a state where the floor does not act, and 0 where it does."""
        return Above(*self._compared(self.guarded))


def _coefficients(model: Model) -> list[sp.Expr]:
    """The entries of b and σ that may get floors. Those of arrays get none."""
    return [] if model.has_arrays else [*model.drift, *model.noise_entries]


def singular_parts(
    model: Model, expressions: Iterable[sp.Expr]
) -> Iterator[tuple[sp.Expr, sp.Expr, bool]]:
    """Each node that may be singular, its d, and whether it needs d > 0."""
    everything = list(nodes(*expressions))
    branches = set(nodes(*(node for node in everything if node.is_Piecewise)))
    for node in everything:
        base, exponent = as_power(node)
        if base is node or not model.depends_on_state(base):
            continue
        # In a loop, an exponent may differ from one entry to the next.
        own = sp.S.NegativeOne if indices_in(exponent) else exponent
        exponent = model.evaluate([own], model.start_points())[0, 0]
        # A root in a branch or of a kink has been guarded by the model's author.
        guarded = node in branches or is_guarded(base)
        is_root = bool(exponent % 1)
        if (exponent < 0 or (is_root and not guarded)) and not keeps_its_sign(model.domain, base):
            yield node, base, is_root and not guarded


def _approaches(model: Model, base: sp.Expr, targets: Array) -> Iterator[Array]:
    """States near the start, as (variable, target), at which `base` takes these values."""
    slopes, samples = gradient(model, base), model.sample_points(8)
    held = list(slopes)
    points = np.tile(model.start_points()[:, :1, None], (1, len(targets), 8))
    points[held] = samples[held, None]
    for _ in range(80):
        value, *parts = model.evaluate([base, *slopes.values()], points)
        misses = value - targets[:, None]
        found = np.all(np.abs(misses) < 0.01 * np.abs(targets[:, None]), axis=0)
        yield from np.moveaxis(points[:, :, found], -1, 0)
        points[held] -= misses * np.array(parts) / np.sum(np.square(parts), axis=0)
        points = points[:, :, ~found]


def _approach(model: Model, base: sp.Expr, targets: Array) -> Array | None:
    return next(_approaches(model, base, targets), None)


def _blows_up(model: Model, points: Array) -> bool:
    sizes = np.abs(model.evaluate(_coefficients(model), points))
    return bool(np.any(sizes[:, -1] > _SINGULAR_GROWTH * sizes[:, 0]))


def _is_walled_off(model: Model, base: sp.Expr, distances: Array) -> bool:
    """Whether a wall keeps `base` from turning negative."""
    beyond = _approach(model, base, -distances[-1:])
    return beyond is not None and bool(model.domain.is_beyond_walls(beyond).all())


def _jitter(model: Model, base: sp.Expr) -> sp.Expr:
    """The variance that d gains in unit time."""
    return sp.Add(*(part**2 for part in along_noise(model, base).values()))


def _own_rate(model: Model, base: sp.Expr) -> sp.Expr:
    """The rate that is due to d being small, without the rates of whatever else acts there."""
    exposed = _with_bases({n: lambda d: d for n, _, _ in singular_parts(model, model.drift)})
    through_base = differential({base: sp.S.One})
    forces = [through_base(exposed(b)) for b in model.drift]
    # They act on d itself, or with inertia on its speed.
    first, second = (along(model, forces, f) for f in (base, along(model, model.drift, base)))
    frequency = sp.sqrt(sp.Abs(second, evaluate=False), evaluate=False)
    return sp.Max(first, -first, frequency, _jitter(model, base) / base**2, evaluate=False)


def _edge(model: Model, base: sp.Expr, is_root: bool, width: sp.Symbol) -> Edge | None:
    """The floor under `base`, or None if nothing blows up at its zero."""
    start = model.start_points()
    starts = model.evaluate([base], start)[0]
    if not np.abs(starts).max() > 0:
        starts = model.evaluate([base], model.sample_points(8))[0]
    side = 1 if is_root or starts[0] > 0 else -1
    distances = np.abs(starts).max() * _APPROACH
    points = _approach(model, base, side * distances)
    if points is None:
        return None
    if not (_blows_up(model, points) or (is_root and not _is_walled_off(model, base, distances))):
        return None
    jitter, slopes = _jitter(model, base), gradient(model, base).values()
    noise, *steepness = model.evaluate([jitter, *slopes], points)
    nudges = 1e-3 * distances / np.abs(steepness).max(axis=0) + 1e-12 * np.abs(points)
    rates = np.maximum(local_rates(model, model.drift, points, nudges), noise / distances**2)
    if not rates[-1] > _SINGULAR_GROWTH * rates[0]:
        return None
    # The rate grows as a power of 1/d, and the floor is where it reaches 1/h.
    power = np.log(distances[-3] / distances[-1]) / np.log(rates[-1] / rates[-3])
    level = width * distances[-1] * (FLOOR_STEP * rates[-1]) ** power
    # A radicand in one variable, such as x(1 − x), may have a zero on either side of the start.
    ways = _approaches(model, base, distances) if is_root and len(slopes) == 1 else [points]
    feller = [2 * base * generator(model, base) - 0.98 * jitter]
    reachable = any(model.evaluate(feller, way)[0, -1] < 0 for way in ways)
    shifted = start + model.domain.periods[:, None]
    one_sided = np.all(side * model.evaluate([base], np.hstack([start, shifted])) > 0)
    side = side if is_root or one_sided else 0
    distance = side * base if side else sp.Abs(base, evaluate=False)
    own_rate, needed = _own_rate(model, base), sp.S.One
    if _TOO_WIDE * model.evaluate([own_rate], points)[0, -1] > rates[-1]:
        # It accounts for the fit, so the same law can be drawn through any other state.
        local = sp.Pow(own_rate * FLOOR_STEP, power, evaluate=False)
        needed = sp.Mul(distance, local, 1 / level, evaluate=False)
    return Edge(base, base, side, level, reachable, width, needed)


def _with_bases(changes: dict[sp.Expr, Rule]) -> Rule:
    """The map that changes the d of these nodes, also where one lies inside another's d."""

    @functools.cache
    def walk(node: sp.Expr) -> sp.Expr:
        arguments = tuple(map(walk, node.args))
        if node not in changes:
            return rebuilt(node, arguments)
        if isinstance(node, sp.tan | sp.cot):
            above, below = (sp.sin, sp.cos) if isinstance(node, sp.tan) else (sp.cos, sp.sin)
            return above(*arguments) / changes[node](below(*arguments))
        return node.func(changes[node](arguments[0]), *arguments[1:])

    return walk


def is_singular(model: Model) -> bool:
    """Whether b or σ holds a divisor or a radicand that may vanish."""
    return any(singular_parts(model, _coefficients(model)))


@np.errstate(all="ignore")
def has_removable_pole(model: Model) -> bool:
    """Whether b or σ is like x/(1 − e⁻ˣ), whose derivatives lose every digit near 0."""
    for _, base, is_root in singular_parts(model, _coefficients(model)):
        if is_root or base.has(Floored):
            continue
        distances = np.nanmedian(np.abs(model.evaluate([base], model.sample_points(8)))) * _APPROACH
        points = _approach(model, base, distances)
        if points is not None and _approach(model, base, -distances[-1:]) is not None:
            return not _blows_up(model, points)
    return False


@np.errstate(all="ignore")
def has_safe_derivatives(model: Model) -> bool:
    """Whether a scheme that differentiates the coefficients may be chosen unasked.

    Arrays get no floors. So a σ of theirs that varies must not start at a singular point, meet a
    wall, or divide by something that may vanish together with a function such as exp.
    """
    if not model.has_arrays:
        # At a rate k = 0, the derivative of √(kx) in x is 0/0.
        is_off = (model.vanishes(d) for _, d, _ in singular_parts(model, _coefficients(model)))
        return not (any(is_off) or has_removable_pole(model))
    entries = list(filter(model.depends_on_state, model.noise_entries))
    parts = list(filter(model.depends_on_state, nodes(*entries)))
    divisors = (node.base for node in parts if node.is_Pow and node.exp.is_negative)
    may_cancel = any(node.is_Function for node in parts) and not all(
        keeps_its_sign(model.domain, divisor) for divisor in divisors
    )
    ones = [sp.S.One] * len(model.state)
    bends = model.evaluate([curvature(model, ones, ones, e) for e in entries], model.start_points())
    return not (may_cancel or (entries and model.walls)) and bool(np.isfinite(bends).all())


@np.errstate(all="ignore")
def floored(model: Model) -> tuple[Model, tuple[Edge, ...]]:
    """The model with floors, and its edges. Without a singularity it is the model itself."""
    bases: dict[sp.Expr, bool] = {}
    for _, base, is_root in singular_parts(model, _coefficients(model)):
        bases[base] = is_root or bases.get(base, False)
    found: dict[sp.Expr, Edge] = {}
    for base, is_root in bases.items():
        width = sp.Symbol(f"floor_width{len(found)}", positive=True)
        if edge := _edge(model, base, is_root, width):
            found[base] = edge
    if not found:
        return model, ()
    parts = singular_parts(model, model.expressions())
    guard = _with_bases({node: found[base].under for node, base, _ in parts if base in found})
    constants = {FLOOR_STEP: 1e-6} | {edge.width: 1.0 for edge in found.values()}
    edges = (replace(edge, guarded=guard(base)) for base, edge in found.items())
    return model.rewritten(guard).altered(constants, controls=model.controls), tuple(edges)


@np.errstate(all="ignore")
def narrower_widths(model: Model, edges: Sequence[Edge], states: Array) -> dict[str, float]:
    """New widths for the floors that act on these states although the step follows them well."""
    widths = {}
    for edge in edges:
        on_floor = states[:, model.evaluate([edge.clear], states)[0] == 0]
        if not on_floor.size:
            continue
        shares = model.evaluate([edge.needed], on_floor)[0]
        needed = np.median(np.where(np.isnan(shares) | np.signbit(shares), 1, shares))
        if needed < 1 / _TOO_WIDE:
            narrowed = model.parameter_values[edge.width] * max(needed, _MOST_NARROWING)
            widths[str(edge.width)] = float(f"{narrowed:.2g}")
    return widths


def at_step(model: Model, step: float) -> Model:
    """The model with its floors, if it has any, set for this step."""
    is_floored = FLOOR_STEP in model.parameter_values
    return model.altered(constants={FLOOR_STEP: step}) if is_floored else model


def reaching(model: Model, base: sp.Expr) -> tuple[str, str]:
    """What to say of a process that reaches the zero of `base`, and the remedy."""
    return (
        f"The process reaches the boundary {model.written(base)} = 0, at or beyond which a "
        "formula of the model has no value",
        "write the rule that you mean into the model, as in sqrt(max(x, 0)), which reflects if "
        "the drift points inwards",
    )


def crossed_boundary(model: Model, is_finite: bool) -> str:
    """The boundary to blame for a failed trajectory, in words, or else nothing.

    If its state `is_finite`, the fault lies in a root or a logarithm of an observable.
    """
    bases = [edge.base for edge in floored(model)[1] if edge.reachable]
    if is_finite and not model.has_arrays:
        parts = singular_parts(model, model.observables.values())
        bases += [base for _, base, is_root in parts if is_root]
    return "; ".join(reaching(model, bases[0])) + "." if bases else ""


def guarded_orders(model: Model, step: float, states: Array) -> Iterator[tuple[sp.Expr, Array]]:
    """Each guarded radicand d of σ that is 0 at some state, and the order of each θ's bias there.

    No step resolves the layer d < h, which holds a mass of order h^ν, for ν = 2d·Ld/σ_d². If θ
    varies as d^α across it, the bias has the order ν + α.
    """
    entries = [] if model.has_arrays else model.noise_entries
    for base in dict.fromkeys(node.base for node in nodes(*entries) if is_guarded_root(node)):
        values, jitter = model.evaluate([base, _jitter(model, base)], states)
        if values.min() > 0 or not values.max() > 0:
            continue
        layer = step * np.median(jitter[values > 0] / values[values > 0])
        if (points := _approach(model, base, layer * np.array([1e-6, 1, 2]))) is not None:
            pull = 2 * base * along(model, model.drift, base) / _jitter(model, base)
            edge, near, far = model.observe(points).T
            roughness = np.log2(np.abs((far - edge) / (near - edge)))
            yield base, model.evaluate([pull], points)[0, 0] + roughness
