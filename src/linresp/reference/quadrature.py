"""The stationary problem in one variable, on panels that are split until all is resolved."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from linresp.errors import RunError
from linresp.expressions.differential import partial
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.model.quantities import consecutive
from linresp.model.sde import places
from linresp.reference import panels
from linresp.reference.boundaries import Interval, diffusivity, find_interval, find_profile
from linresp.reference.columns import BLOCK, levelled
from linresp.reference.grid import FourierAxis, FourierGrid, finite_values, wrapped
from linresp.reference.landmarks import find_landmarks, switches, with_kinks
from linresp.reference.numerics import Array, Mask, batches, inner, zeroed
from linresp.reference.panels import BoundaryTail, ScalarLaw, Stretch
from linresp.reference.refinement import ACCEPTABLE
from linresp.reference.result import Quantity, Stationary, explicit_means, stationary_from

_FIRST_PANELS = 512
_MOST_PANELS = 60_000
#: The most that ψ may change across a panel, for e^ψ to be a polynomial there.
_STEEPEST = 3.0
#: The line is cut where the mass has fallen by this many powers of e.
_DEPTH = 200.0
#: The share of that depth at which it is cut a second time, to measure the error.
_SHORTER = 0.7
#: Keeps the nodes off round numbers, where sin(x)/x and the like are undefined.
_NUDGE = 1 / (np.pi * _FIRST_PANELS)
#: About how many operations of a formula round x, or a constant that is taken from it.
_ROUNDINGS = 10
#: The first node of the first panel, and the last of the last.
_ENDS = (..., [0, -1], [0, -1])


def has_positive_noise(model: Model) -> bool:
    """Whether D stays clear of zero all round the circle. The line has its own checks."""
    (period,) = model.periods
    if period is None:
        return True
    points = FourierAxis(0.0, period, 2**15, periodic=False).nodes[None]
    (noise,) = finite_values(model, [diffusivity(model)], points, "the diffusion")
    return bool(noise.min() > 1e-6 * noise.max())


def _expansions(model: Model) -> Array:
    """How fast each column moves the lower and the upper wall outwards, as [end, column]."""
    speeds = np.zeros((2, len(model.columns)))
    for forcing, variation in model.variations.items():
        if model.walls and variation.parameter:
            moves = [partial(place, variation.parameter) for place in places(model.walls)]
            speeds[:, model.forcing_columns[forcing]] = model.evaluate(moves, np.zeros((1, 1)))
    return speeds * [[-1], [1]]


class _Sample(ScalarLaw):
    """The law on panels between some edges, and in tails from those to the `reflecting` ends.

    Attributes:
        inner: the panels between the edges, whose nodes are the `points`.
        below: the mass up to the end of each of those.
        steep: the panels on which e^ψ is no polynomial.
        remoteness: the law's distance from 0 in units of its width, which magnifies rounding of x.
    """

    def __init__(
        self, model: Model, edges: Array, reflecting: Mapping[int, float], depth: float
    ) -> None:
        self.model, self.edges, self.reflecting = model, edges, reflecting
        # Only the deeper tails are corrected, so what tails miss counts as an error.
        self.tails = tails = [
            BoundaryTail(model, end, edges[i], depth, is_corrected=depth == _DEPTH)
            for i, end in reflecting.items()
        ]
        self.points = wrapped(model, panels.nodes(edges)[None])[0]
        parts = batches(len(self.points), BLOCK // (self.points[0].size * len(model.columns)))
        stretches = (Stretch(model, self.points[part], np.diff(edges)[part]) for part in parts)
        left = [tail for tail in tails if tail.gap > 0]
        super().__init__([*left, *stretches, *tails[len(left) :]], any(model.periods))
        first = sum(len(tail.widths) for tail in left)
        self.inner = slice(first, first + len(self.points))
        self.below = np.cumsum(self.masses.sum(axis=1))[self.inner]
        self.steep = ~(np.ptp(self.potential, axis=1) <= _STEEPEST)
        x = np.vstack([piece.continued(piece.points, 0) for piece in self.pieces])
        self.remoteness = abs(self.mean(x)) / self.mean(np.abs(self.centre(x)))

    @property
    def rounding(self) -> float:
        """The relative error that rounding may cause in an integral."""
        # Rounding x tilts a narrow well, which moves mass from one side of it to the other.
        tilts = np.ptp(self.slope[self.inner], axis=1) * np.abs(self.edges[1:])
        tilt = _ROUNDINGS * tilts @ np.minimum(self.below, 1 - self.below).clip(0)
        blur = sum(np.spacing(abs(tail.end)) / abs(tail.gap) for tail in self.tails)
        return float(1e-13 + blur + 1e-15 * (np.ptp(self.potential) + self.remoteness + tilt))

    def unresolved(self, functions: Sequence[sp.Expr], what: str) -> Mask:
        """The panels on which some integrand is not yet a polynomial, if there are no tails."""
        model, widths, points = self.model, np.diff(self.edges), self.points[None]
        chosen = self.steep | (panels.roughness(self.slope, self.edges) * widths > 1e-14)
        # A table's random direction is rough wherever one of its entries is.
        changes = [field[0] for field in model.forcings.values()]
        changes += [covariance(model, 0, 0, forcing) / 2 for forcing in model.forcings]
        ratios = finite_values(model, changes, points, "the forcings") / self.diffusivity
        forces, heatings = np.split(ratios, 2)
        # The indicator of a narrow interval may be zero at every node.
        tests = switches([model.drift[0], diffusivity(model), *changes, *functions])
        branches = model.evaluate(tests, points) > 0
        chosen |= np.any(branches != branches[..., :1], axis=(0, 2))
        masses = np.nan_to_num(self.masses).sum(axis=1)
        smooth = [(v, np.abs(v)) for v in (1 / self.diffusivity, *heatings)]
        for values, sizes in (*smooth, *zip(*_pushes(forces, self.slope * heatings), strict=True)):
            size = sizes.max(axis=1) * widths
            allowed = 1e-14 * np.maximum(size, size @ masses)
            chosen |= panels.roughness(values, self.edges) * widths > allowed
        for values in self.observed(functions, what):
            # An observable matters only where there is mass, unless it is zero everywhere else.
            allowed = 1e-15 * np.abs(values).max(axis=1) @ masses
            chosen |= panels.roughness(values, self.edges) * masses > allowed
        return chosen

    def responses(self, observables: Array) -> tuple[Array, Array, Array]:
        """The responses, their natural sizes, and the asymptotic variances.

        A response is ∫qθ̂′δψ′ − μ((θ − μθ)δD/D).
        """
        expansions = _expansions(self.model)
        sources = self.centre(observables) * self.density
        # θ − μθ carries the rounding of θ.
        sizes = np.abs(sources) + 1e-2 * np.abs(observables) * self.density / (1 + self.remoteness)
        slopes, bounds = np.stack(list(map(self.poisson, sources, sizes)), axis=1)
        # A wall that gives way adds the states at which it stood.
        response, size = sources[_ENDS] @ expansions, sizes[_ENDS] @ np.abs(expansions)
        weights = self.panels.weights * [slopes, bounds, sources, sizes]
        rows = consecutive(len(piece.widths) for piece in self.pieces)
        for piece, own in zip(self.pieces, rows, strict=True):
            forces, heatings = piece.changes()
            factors = (*_pushes(forces, piece.slope * heatings), heatings, np.abs(heatings))
            sums = list(map(inner, weights[:, :, own], factors))
            response, size = response + sums[0] - sums[2], size + sums[1] + sums[3]
        return response, levelled(self.model, size), self.asymptotic_variance(slopes)

    def swept(self, observables: Array, interval: Interval) -> Array:
        """A bound on the response that lies between the panels and a boundary which moves.

        It is the density there times the boundary's speed, which is about distance × δD/D.
        """
        gaps = self.edges[[0, -1]] - [interval.lower, interval.upper]
        masses = zeroed(gaps) * self.density[_ENDS]
        heatings = [self.pieces[end].changes()[1][:, end, end] for end in (0, -1)]
        swept = 2 * np.abs(self.centre(observables)[_ENDS] * masses) @ np.abs(heatings)
        # At a wall where the noise vanishes, the density is infinite.
        return np.where(_expansions(self.model)[list(self.reflecting)].any(axis=0), np.inf, swept)


def _pushes(forces: Array, heated: Array) -> tuple[Array, Array]:
    """The change δψ′, from δb/D and ψ′δD/D, and its size before the two cancel."""
    return forces - heated, np.abs(forces) + np.abs(heated)


def _resolve(
    model: Model, functions: Sequence[sp.Expr], what: str, edges: Array, interval: Interval
) -> Array:
    most = len(edges) + _MOST_PANELS
    while True:
        sample, widths = _Sample(model, edges, {}, _DEPTH), np.diff(edges)
        scale = np.minimum(np.median(widths), interval.clearance(edges[1:]))
        chosen = sample.unresolved(functions, what)
        chosen &= widths > 1e-14 * np.maximum(np.abs(edges[1:]), scale)
        if not chosen.any() or len(edges) + chosen.sum() > most:
            break
        edges = panels.bisect(edges, chosen)
    if sample.steep.any():
        place = sample.points[np.ptp(sample.potential, axis=1).argmax(), 0]
        raise RunError(
            f"The noise is too weak against the drift near {model.state_names[0]} = {place:.3g} "
            "for the reference solver."
        )
    return edges


def _average(fine: _Sample, coarse: _Sample, functions: Sequence[sp.Expr], what: str) -> Quantity:
    values = fine.observed(functions, what)
    mean, size = fine.mean(values), fine.mean(np.abs(values))
    change = np.abs(mean - coarse.mean(coarse.observed(functions, what)))
    return Quantity(mean, 2 * change + fine.rounding * size, size)


def _density(sample: _Sample) -> tuple[FourierGrid, Array]:
    """The density on a uniform grid, fine enough for a plain sum to integrate it."""
    edges = sample.edges
    first, last = np.searchsorted(sample.below[:-1], [1e-11, 1 - 1e-11])
    lower, length = edges[first], edges[last + 1] - edges[first]
    if sample.periodic:
        lower, length = 0.0, np.ptp(edges)
    for power in range(8, 17):
        axis = FourierAxis(lower, length, 2**power, sample.periodic)
        # On a circle, a node before the first edge lies in the last panel.
        points = axis.nodes + length * (axis.nodes < edges[0])
        density = panels.interpolate(sample.density[sample.inner], edges, points)
        if abs(density.mean() * length - 1) < 1e-9:
            break
    return FourierGrid((axis,)), density


@np.errstate(all="ignore")
def solve_by_quadrature(model: Model) -> Stationary:
    """Solve in one variable. The error comes from halving the panels and lengthening the line."""
    (period,) = model.periods
    interval = Interval(0.0) if period else find_interval(model)
    landmarks = find_landmarks(model, model.expressions())
    reflecting = {}
    if period:
        edges = period * (np.linspace(0, 1, _FIRST_PANELS + 1) + _NUDGE)
        ends = edges[[0, -1]]
    else:
        profile = find_profile(model, landmarks, interval)
        depth = min(_DEPTH, profile.end_depth)
        points = profile.within(depth)
        # The first edge is not nudged: by a steep wall, that would cut off mass unnoticed.
        shares = np.linspace(_NUDGE, 1, _FIRST_PANELS + 1)
        shares[0] = 0
        edges = np.quantile(points, shares)
        ends = profile.within(_SHORTER * depth)[[0, -1]]
        # A tail is needed where the panels come up to its boundary. The shorter line's is wider.
        for i, end in profile.reflecting.items():
            if edges[i] == profile.points[i]:
                reflecting[i], ends[i] = end, end + 4 * (edges[i] - end)
    edges = with_kinks(model, landmarks.crowded(edges, per_width=1))

    def samples(functions: Sequence[sp.Expr], what: str) -> tuple[_Sample, _Sample]:
        """Panels for the functions: halved, and on a shorter line."""
        resolved = _resolve(model, functions, what, edges, interval)
        shorter = resolved[(ends[0] <= resolved) & (resolved <= ends[1])]
        fine = _Sample(model, panels.bisect(resolved), reflecting, _DEPTH)
        return fine, _Sample(model, shorter, reflecting, _SHORTER * _DEPTH)

    def average(functions: Sequence[sp.Expr], what: str) -> Quantity:
        found = _average(*samples(functions, what), functions, what)
        if not found.error.max() <= ACCEPTABLE * found.scale.max():
            raise RunError(f"The integral of {what} does not converge.")
        return found

    observables = list(model.observables.values()), "the observables"
    fine, coarse = samples(*observables)
    mean, values = _average(fine, coarse, *observables), fine.observed(*observables)
    response, size, variance = fine.responses(values)
    earlier, _, earlier_variance = coarse.responses(coarse.observed(*observables))
    explicit, swept = explicit_means(model, average), fine.swept(values, interval)
    error = 2 * np.abs(response - earlier) + fine.rounding * size + swept
    is_swept = (swept > ACCEPTABLE * size) | (np.isinf(swept) & np.isfinite(mean.value)[:, None])
    if is_swept.any():
        raise RunError(
            f"Forcing {model.columns[is_swept.any(axis=0).argmax()]!r} moves a boundary at which "
            "the density does not vanish fast enough for the reference solver; measure the "
            "variable from that boundary."
        )
    settled = mean.error <= 2 * ACCEPTABLE * mean.scale
    settled &= np.all((error <= ACCEPTABLE * size) & np.isfinite(size), axis=1)
    if not settled.all():
        raise RunError(
            f"The integrals for observable {model.observable_names[settled.argmin()]!r} do not "
            "converge: it grows too fast for the law's tails, or it, a forcing or a coefficient "
            f"is too singular{' at a boundary' if reflecting else ''}."
        )
    found = {
        "mean": mean,
        "response": Quantity(response, error, size),
        "variance": Quantity(variance, 10 * np.abs(variance - earlier_variance), variance + 1e-21),
        **explicit,
    }
    return stationary_from(model, found, functools.partial(_average, fine, coarse), *_density(fine))
