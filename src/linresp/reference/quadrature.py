"""The stationary problem in one variable, on panels that are split until all is resolved."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.errors import RunError
from linresp.expressions.differential import partial
from linresp.expressions.interpolation import with_kinks
from linresp.expressions.numeric import evaluate
from linresp.methods.calculus import covariance
from linresp.model import Model
from linresp.model.sde import places
from linresp.reference import panels
from linresp.reference.boundaries import Interval, diffusivity, find_interval, find_profile
from linresp.reference.grid import Array, FourierAxis, finite_values
from linresp.reference.landmarks import find_landmarks, switches
from linresp.reference.panels import BoundaryTail, scalar_law
from linresp.reference.refinement import ACCEPTABLE
from linresp.reference.result import (
    Quantity,
    Stationary,
    explicit_means,
    stationary_from,
    weight_rate,
)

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
    """How fast each forcing moves the lower and the upper wall outwards, as [forcing, end]."""
    speeds = [
        partial(place, variation.parameter) if variation.parameter else sp.S.Zero
        for variation in model.variations.values()
        for place in places(model.walls) or (sp.S.Zero, sp.S.Zero)
    ]
    return evaluate(speeds, model.parameter_values).reshape(-1, 2) * [-1, 1]


class _Sample:
    """The model's functions on given panels and in the tails beyond, and the law that they give."""

    def __init__(
        self,
        model: Model,
        observables: Sequence[sp.Expr],
        what: str,
        edges: Array,
        tails: Sequence[BoundaryTail] = (),
    ) -> None:
        (period,) = model.periods
        self.edges, self.tails = edges, tails
        #: The panels between the edges.
        first = sum(len(tail.widths) for tail in tails if tail.gap > 0)
        self.inner = slice(first, first + len(edges) - 1)
        self.expansions = _expansions(model)
        nodes = panels.nodes(edges) % period if period else panels.nodes(edges)
        #: The nodes, and after them a row with each tail's points.
        rows = [np.resize(tail.points, nodes.shape[1]) for tail in tails]
        self.points = np.vstack([nodes, *rows])[None]
        coefficients = [model.drift[0], diffusivity(model)]
        drift, noise = finite_values(model, coefficients, self.points, "the drift and diffusion")
        fields = [field[0] for field in model.forcings.values()]
        changes = [covariance(model, 0, 0, forcing) / 2 for forcing in model.forcings]
        forcings = finite_values(model, fields + changes, self.points, "the forcings") / noise
        #: δD/D and δψ′, for each forcing.
        self.heatings = self.extended(forcings[len(fields) :])
        self.slope = self.extended(drift / noise, 1)
        forces = self.extended(forcings[: len(fields)], 1)
        self.pushes = forces - self.slope * self.heatings
        #: The size of δψ′ before its two terms cancel.
        self.efforts = np.abs(forces) + np.abs(self.slope * self.heatings)
        inner = finite_values(model, observables, nodes[None], what)
        self.observables = self.joined(inner, [tail.observed(model, observables) for tail in tails])
        tests = switches([*coefficients, *fields, *changes, *observables])
        self.branches = model.evaluate(tests, self.points) > 0
        widths = self.joined(np.diff(edges), [tail.widths for tail in tails], axis=0)
        self.law = scalar_law(
            panels.Panels(widths), self.slope, self.extended(noise, -1), bool(period)
        )

    def joined(self, inner: Array, outer: Sequence[Array], axis: int = -2) -> Array:
        """The values on all panels, from those between the edges and those in each tail."""
        for tail, values in zip(self.tails, outer, strict=True):
            inner = np.concatenate([values, inner] if tail.gap > 0 else [inner, values], axis)
        return inner

    def extended(self, values: Array, power: int = 0) -> Array:
        """A function on all panels, from its values at `points`. It has the unit of x^−power."""
        count = len(self.edges) - 1
        outer = [
            tail.continued(values[..., count + i, : len(tail.points)], power)
            for i, tail in enumerate(self.tails)
        ]
        return self.joined(values[..., :count, :], outer)

    @property
    def steep(self) -> NDArray[np.bool_]:
        return ~(np.ptp(self.law.potential, axis=1) <= _STEEPEST)

    @property
    def remoteness(self) -> float:
        """The law's distance from 0 in units of its width, by which rounding of x is magnified."""
        law, x = self.law, self.extended(self.points[0])
        return float(abs(law.mean(x)) / law.mean(np.abs(law.centre(x))))

    @property
    def rounding(self) -> float:
        """The relative error that rounding may cause in an integral."""
        # Rounding x tilts a narrow well, which moves mass from one side of it to the other.
        below = np.cumsum(self.law.masses.sum(axis=1))[self.inner]
        tilts = np.ptp(self.slope[self.inner], axis=1) * np.abs(self.edges[1:])
        tilt = _ROUNDINGS * tilts @ np.minimum(below, 1 - below).clip(0)
        blur = sum(np.spacing(abs(tail.end)) / abs(tail.gap) for tail in self.tails)
        return float(1e-13 + blur + 1e-15 * (np.ptp(self.law.potential) + self.remoteness + tilt))

    def unresolved(self, interval: Interval) -> NDArray[np.bool_]:
        """The panels on which some integrand is not yet a polynomial."""
        law, widths = self.law, np.diff(self.edges)
        chosen = self.steep | (panels.roughness(self.slope, self.edges) * widths > 1e-14)
        # The indicator of a narrow interval may be zero at every node.
        chosen |= np.any(self.branches != self.branches[..., :1], axis=(0, 2))
        masses = np.nan_to_num(law.masses).sum(axis=1)
        smooth = [(v, np.abs(v)) for v in (1 / law.diffusivity, *self.heatings) if v.any()]
        for values, sizes in (*smooth, *zip(self.pushes, self.efforts, strict=True)):
            size = sizes.max(axis=1)
            allowed = 1e-14 * np.maximum(size * widths, (size * widths) @ masses)
            chosen |= panels.roughness(values, self.edges) * widths > allowed
        for values in self.observables:
            # An observable matters only where there is mass, unless it is zero everywhere else.
            allowed = 1e-15 * np.abs(values).max(axis=1) @ masses
            chosen |= panels.roughness(values, self.edges) * masses > allowed
        scale = np.minimum(np.median(widths), interval.clearance(self.edges[1:]))
        return chosen & (widths > 1e-14 * np.maximum(np.abs(self.edges[1:]), scale))

    def answers(self) -> tuple[Array, Array, Array, Array]:
        """The means, the responses, their natural sizes, and the asymptotic variances."""
        law = self.law
        centred = law.centre(self.observables)
        scores = np.array(list(map(law.score, self.pushes, self.heatings)))
        # A score that is zero still carries the rounding of the work that it was taken from.
        work = self.efforts.max(axis=2) @ law.panels.widths
        floor = 1e-2 * work if law.periodic else np.zeros_like(work)
        floor += law.mean(np.abs(self.heatings))
        # Likewise θ − μθ carries the rounding of θ.
        spread = np.abs(centred) + 1e-2 * np.abs(self.observables) / (1 + self.remoteness)
        size = law.mean(spread[:, None] * (np.abs(scores) + floor[:, None, None]))
        # A wall that gives way adds the states at which it stood.
        uncovered = (centred * law.density)[_ENDS][:, None] * self.expansions
        size += (spread * law.density)[_ENDS] @ np.abs(self.expansions).T
        response = law.mean(centred[:, None] * scores) + uncovered.sum(axis=-1)
        variance = np.array([law.asymptotic_variance(theta) for theta in self.observables])
        return law.mean(self.observables), response, size, variance

    def swept(self, interval: Interval) -> Array:
        """A bound on the response that lies between the panels and a boundary which moves.

        It is the density there times the boundary's speed, which is about distance × δD/D.
        """
        distances = np.abs(self.edges[[0, -1]] - [interval.lower, interval.upper])
        masses = np.where(np.isfinite(distances), distances, 0) * self.law.density[_ENDS]
        centred = np.abs(self.law.centre(self.observables)[_ENDS])
        # At a wall where the noise vanishes, the density is infinite.
        has_tail = [any(side * tail.gap > 0 for tail in self.tails) for side in (1, -1)]
        moves_a_wall = np.any(self.expansions * has_tail, axis=1)
        return np.where(
            moves_a_wall, np.inf, 2 * (centred * masses) @ np.abs(self.heatings[_ENDS]).T
        )


def _resolve(
    model: Model, observables: Sequence[sp.Expr], what: str, edges: Array, interval: Interval
) -> Array:
    most = len(edges) + _MOST_PANELS
    while True:
        sample = _Sample(model, observables, what, edges)
        chosen = sample.unresolved(interval)
        if not chosen.any() or len(edges) + chosen.sum() > most:
            break
        edges = panels.bisect(edges, chosen)
    if sample.steep.any():
        place = sample.points[0, np.ptp(sample.law.potential, axis=1).argmax(), 0]
        raise RunError(
            f"The noise is too weak against the drift near {model.state_names[0]} = {place:.3g} "
            "for the reference solver."
        )
    return edges


def _density(sample: _Sample) -> tuple[tuple[Array], Array]:
    """The density on a uniform grid, fine enough for a plain sum to integrate it."""
    law, edges = sample.law, sample.edges
    if law.periodic:
        lower, length = 0.0, edges[-1] - edges[0]
    else:
        below = np.cumsum(law.masses.sum(axis=1))[sample.inner]
        first, last = np.searchsorted(below, [1e-11, 1 - 1e-11])
        lower, length = edges[first], edges[min(last + 1, len(below))] - edges[first]
    for power in range(8, 17):
        nodes = FourierAxis(lower, length, 2**power, law.periodic).nodes
        wrapped = (nodes - edges[0]) % length + edges[0] if law.periodic else nodes
        density = panels.interpolate(law.density[sample.inner], edges, wrapped)
        if abs(density.mean() * length - 1) < 1e-9:
            break
    return (nodes,), density


def _agreed(fine: Array, coarse: Array) -> Array:
    """NaN in place of a variance that diverges, or that is lost in rounding."""
    return np.where(np.abs(fine - coarse) <= 1e-4 * fine + 1e-25, fine, np.nan)


@np.errstate(all="ignore")
def solve_by_quadrature(model: Model) -> Stationary:
    """Solve in one variable. The error comes from halving the panels and lengthening the line."""
    (period,) = model.periods
    interval = Interval(0.0) if period else find_interval(model)
    landmarks = find_landmarks(model, model.expressions())
    reflecting = {}
    if period:
        edges = period * (np.linspace(0, 1, _FIRST_PANELS + 1) + _NUDGE)
        inner = edges[[0, -1]]
    else:
        profile = find_profile(model, landmarks, interval)
        depth = min(_DEPTH, profile.end_depth)
        points = profile.within(depth)
        # The first edge is not nudged: by a steep wall, that would cut off mass unnoticed.
        shares = np.linspace(_NUDGE, 1, _FIRST_PANELS + 1)
        shares[0] = 0
        edges = np.quantile(points, shares)
        inner = profile.within(_SHORTER * depth)[[0, -1]]
        # A tail is needed where the panels come up to its boundary. The shorter line's is wider.
        reflecting = {
            i: end for i, end in profile.reflecting.items() if edges[i] == profile.points[i]
        }
        for i, end in reflecting.items():
            inner[i] = end + 4 * (edges[i] - end)
    edges = landmarks.crowded(edges, per_width=1)
    edges = with_kinks(edges, model.expressions(), model.state[0], model.parameter_values)

    def samples(functions: Sequence[sp.Expr], what: str) -> tuple[_Sample, _Sample]:
        """The functions on halved panels, and on a shorter line."""

        def sample(cuts: Array, depth: float) -> _Sample:
            tails = [
                BoundaryTail.beyond(model, end, cuts[i], depth) for i, end in reflecting.items()
            ]
            return _Sample(model, functions, what, cuts, tails)

        resolved = _resolve(model, functions, what, edges, interval)
        shorter = resolved[(inner[0] <= resolved) & (resolved <= inner[1])]
        fine, coarse = sample(panels.bisect(resolved), _DEPTH), sample(shorter, _SHORTER * _DEPTH)
        # Only one of the two is corrected, so what the tails miss counts as an error.
        missed = [tail.missed(model, functions) for tail in fine.tails]
        fine.observables += fine.joined(0 * fine.observables[:, fine.inner], missed)
        return fine, coarse

    def average(function: sp.Expr, what: str) -> tuple[Array, Array, Array]:
        fine, coarse = samples([function], what)
        value, earlier = (sample.law.mean(sample.observables[0]) for sample in (fine, coarse))
        size = fine.law.mean(np.abs(fine.observables[0]))
        error = 2 * np.abs(value - earlier) + fine.rounding * size
        if not error <= ACCEPTABLE * size:
            raise RunError(f"The integral of {what} does not converge.")
        return value, error, size

    fine, coarse = samples(list(model.observables.values()), "the observables")
    (mean, response, size, variance), earlier = fine.answers(), coarse.answers()
    rates = [weight_rate(model, forcing) for forcing in model.forcings]
    weights = [s.law.mean(s.extended(model.evaluate(rates, s.points))) for s in (fine, coarse)]
    explicit, swept = explicit_means(model, average), fine.swept(interval)
    error = 2 * np.abs(response - earlier[1]) + fine.rounding * size + swept
    mean_change, mean_size = np.abs(mean - earlier[0]), fine.law.mean(np.abs(fine.observables))
    is_swept = (swept > ACCEPTABLE * size) | (np.isinf(swept) & np.isfinite(mean)[:, None])
    for name, moves in zip(model.forcings, is_swept.T, strict=True):
        if moves.any():
            raise RunError(
                f"Forcing {name!r} moves a boundary at which the density does not vanish fast "
                "enough for the reference solver; measure the variable from that boundary."
            )
    settled = mean_change <= ACCEPTABLE * mean_size
    settled &= np.all((error <= ACCEPTABLE * size) & np.isfinite(size), axis=1)
    for name, good in zip(model.observables, settled, strict=True):
        if not good:
            raise RunError(
                f"The integrals for observable {name!r} do not converge: it grows too fast for "
                "the law's tails, or it, a forcing or a coefficient is too singular"
                f"{' at a boundary' if reflecting else ''}."
            )
    found = {
        "mean": Quantity(mean, mean_change + fine.rounding * mean_size, mean_size),
        "response": Quantity(response, error, size),
        **explicit,
    }
    return stationary_from(found, _agreed(variance, earlier[3]), _agreed(*weights), *_density(fine))
