"""The Fokker–Planck equation on spectral elements.

For a density p and a test function f the form is ∫ (bp − ∇·(Dp))·∇f, which lets no flux through
the border. As a matrix with a row for each node of p, it is a generator: its rows sum to zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from linresp.reference.barriers.elimination import StoppedProcess, generator_from, solve_chain
from linresp.reference.barriers.mesh import LagrangeBasis, Mesh
from linresp.reference.barriers.plane import TERMS
from linresp.reference.columns import fast_response, paired, spread
from linresp.reference.grid import Axes, Indices
from linresp.reference.landmarks import scattered
from linresp.reference.numerics import Array, batches, inner, over_rules, zeroed
from linresp.reference.result import Quantity, UnsolvedError, explicit_means

#: Elements whose dense matrices are built at once.
_BATCH = 32
#: A peak behind a lower barrier than this costs the LU too few digits to need a pin.
_SHALLOW = 4.0
_MOST_PINS = 48
#: The survey's masses outside the mesh, and the LU's own measure of rounding, may be this far out.
_ROUGHLY = 10.0


def _templates(basis: LagrangeBasis) -> Array:
    """The form on the unit square for a unit of b₁, b₂, D₁₁, D₁₂ and D₂₂, as [term, node, node]."""
    dx, dy = basis.derivatives
    wx, wy = basis.weights[:, None] * basis.derivatives
    return np.array([wx, wy, -dx.T @ wx, -dx.T @ wy - dy.T @ wx, -dy.T @ wy])


def _times(matrices: Array, rows: Array) -> Array:
    """Each element's matrix [element, i, j] times the rows [row, element, j]."""
    return (rows.swapaxes(0, 1) @ matrices.mT).swapaxes(0, 1)


class Galerkin:
    """The stationary law at one degree, and its responses. Densities are [..., element, node]."""

    def __init__(self, mesh: Mesh, basis: LagrangeBasis) -> None:
        self.mesh, self.basis, self.model = mesh, basis, mesh.plane.model
        points, survey = mesh.placed(basis.points), mesh.survey
        self.states = mesh.plane.states(points).reshape(2, -1)
        self._weights, self._templates = np.outer(mesh.areas, basis.weights), _templates(basis)
        numbers, on_cut = mesh.edge_nodes(basis)
        self._numbers = numbers
        factors = self._factors(*mesh.plane.coefficients(points))
        if not np.isfinite(factors).all():
            raise UnsolvedError("a coefficient is not finite where the law lies")
        sources, targets = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
        generator = generator_from(self._condense(factors), sources, targets, numbers.max() + 1)
        self._stopped = stopped = StoppedProcess(generator, self._pins())
        occupations = self._extend(stopped.occupations, self._entering.mT)
        totals = np.tensordot(occupations, self._weights)
        self._occupations = occupations / totals[:, None, None]
        self._committors = self._extend(stopped.committors, self._leaving)
        self._shares, self._steps, slowest = solve_chain(stopped.rates / totals[:, None])
        self.density = np.tensordot(self._shares, self._occupations, 1)
        self._masses = (self.density * self._weights).ravel()

        # Each node on the cut stands for a strip as wide as its element.
        elements, nodes = np.nonzero(on_cut)
        cut = ..., elements, np.flatnonzero(basis.on_edge)[nodes]
        strips = np.abs(self.density * basis.weights)[cut] / np.sqrt(basis.weights[0])
        beyond = mesh.locate(survey.volumes.points)[0] < 0
        self._far_points = np.c_[points[cut], survey.volumes.points[:, beyond]]
        self._far_masses = np.r_[strips * mesh.areas[elements], _ROUGHLY * survey.masses[beyond]]
        # The flux onto the cut, at no less than diffusion's speed, may move mass between wells.
        misplaced = slowest * np.sum(strips * np.abs(factors[cut]))
        # Far from 0, the nodes' own places are rounded too.
        rounding = stopped.rounding + 1e-15 * np.max(np.abs(mesh.corners) / mesh.widths)
        self._doubt = misplaced + _ROUGHLY * rounding

    def _factors(self, drift: Array, noise: Array) -> Array:
        """What multiplies each row of each template, as [term, element, node]."""
        dx, dy = self.mesh.widths[:, :, None]
        units = np.array([dy, dx, dy / dx, np.ones_like(dx), dx / dy])
        return np.array([*drift, *noise[0], noise[1, 1]]) * units

    def _condense(self, factors: Array) -> Array:
        """Eliminate the inside of each element, and return the rates between its edge nodes."""
        edge, count = self.basis.on_edge, self.mesh.size
        order, (inside, outer) = np.argsort(edge, kind="stable"), np.bincount(edge)
        templates = self._templates[:, order[:, None], order].swapaxes(0, 1).copy()
        self._inverses, self._leaving = (np.empty((count, inside, n)) for n in (inside, outer))
        self._entering, rates = (np.empty((count, outer, n)) for n in (inside, outer))
        for part in batches(count, _BATCH):
            matrices = (factors[:, part][:, :, order].T @ templates).swapaxes(0, 1)
            (own, out), (into, along) = (
                np.split(rows, [inside], axis=2) for rows in np.split(matrices, [inside], axis=1)
            )
            self._inverses[part] = inverses = -np.linalg.inv(own)
            self._leaving[part], self._entering[part] = inverses @ out, into @ inverses
            rates[part] = along + into @ self._leaving[part]
        return rates

    def _pins(self) -> Indices:
        """The nodes to pin: the nearest to each surveyed peak on an edge of its element."""
        highest, *others = self.mesh.survey.peaks
        others = sorted((p for p in others if p.barrier > _SHALLOW), key=lambda p: -p.barrier)
        cells = [peak.node for peak in (highest, *others[:_MOST_PINS])]
        elements, places = self.mesh.locate(self.mesh.survey.volumes.points[:, cells])
        nodes = self.basis.points[:, None, self.basis.on_edge]
        nearest = np.sum((nodes - places[:, :, None]) ** 2, axis=0).argmin(axis=1)
        return np.unique(self._numbers[elements, nearest][elements >= 0])

    def _extend(self, rows: Array, inward: Array) -> Array:
        """The values at all nodes, from those on the edges."""
        values = np.empty((len(rows), *self._weights.shape))
        values[..., self.basis.on_edge] = on_edges = rows[:, self._numbers]
        values[..., ~self.basis.on_edge] = _times(inward, on_edges)
        return values

    def _gathered(self, on_edges: Array) -> Array:
        """The sums over the elements that share each node on an edge."""
        return np.array([np.bincount(self._numbers.ravel(), row.ravel()) for row in on_edges])

    def _until_a_pin(self, loads: Array) -> Array:
        """The mean time integrals of some functions, from each node until a pin is met."""
        edge = self.basis.on_edge
        on_edges = loads[..., edge] + _times(self._entering, loads[..., ~edge])
        result = self._extend(self._stopped.accumulated(self._gathered(on_edges)), self._leaving)
        result[..., ~edge] += _times(self._inverses, loads[..., ~edge])
        return result

    def _responses(self, loads: Array) -> tuple[Array, Array]:
        """The responses as `paired` gives them, and the variances, from the loads of θ − μθ.

        θ̂ is what builds up until a pin is met, plus its value at that pin. That value is measured
        from the pin that was last left, since its digits would not reach to the slopes in a well.
        """
        edge, fast = self.basis.on_edge, self._until_a_pin(loads)
        steps = np.inner(inner(loads, self._occupations), self._steps)

        def weights(axes: Axes) -> Array:
            unit = np.eye(len(TERMS))[TERMS.index(axes), :, None, None]
            factors = self._factors(*self.mesh.plane.transformed(unit))
            parts = list(zip(factors, self._templates, strict=True))
            result, slopes = (
                sum(factor * (values @ template.T) for factor, template in parts if factor.any())
                for values in (fast, self._committors)
            )
            result *= self.density
            for pin, occupation in enumerate(self._shares[:, None, None] * self._occupations):
                result += occupation * np.tensordot(steps[:, pin], slopes, 1)
            if len(axes) == 2:
                # δD has no jump, so what neighbours have on an edge cancels, and is no size.
                shared = self._gathered(result[..., edge]) / np.bincount(self._numbers.ravel())
                result[..., edge] = shared[:, self._numbers]
            return result.reshape(len(loads), -1)

        sources = loads * self.density
        slow = inner(sources, self._committors) * steps[:, self._shares.argmax()]
        variances = 2 * (np.sum(sources * fast, axis=(1, 2)) + slow.sum(axis=1))
        return paired(self.model, self.states, weights), variances

    def _means(self, functions: Sequence[sp.Expr], what: str) -> tuple[Array, Quantity, Array]:
        """The loads [rule, function, element, node], the means, and ∫|f − μf|p off the mesh."""
        parts = (self.mesh.integrand(f, what).loads(self.basis) for f in functions)
        loads = np.stack(np.broadcast_arrays(*parts), axis=1)
        size = spread(self.model, functions, self.states, self._masses)
        mean = Quantity(*over_rules(np.tensordot(loads, self.density)), size)
        far = zeroed(self.mesh.plane.evaluate(functions, self._far_points))
        return loads, mean, np.abs(far - mean.value[:, None]) @ self._far_masses

    def average(self, functions: Sequence[sp.Expr], what: str) -> Quantity:
        """The means of some functions."""
        _, mean, outside = self._means(functions, what)
        return replace(mean, error=mean.error + outside)

    def quantities(self) -> tuple[dict[str, Quantity], float]:
        """The answers, and the relative error that the cut and rounding add to all."""
        model, level = self.model, self.mesh.survey.level
        observables = list(model.observables.values())
        loads, mean, outside = self._means(observables, "the observables")
        loads -= np.tensordot(loads, self.density)[..., None, None] * self._weights
        sums, variances = self._responses(np.concatenate(loads))
        responses, sizes = sums.reshape(2, *loads.shape[:2], -1)
        response, response_error = over_rules(responses)
        variance, variance_error = over_rules(variances.reshape(loads.shape[:2]))
        fast = fast_response(model, self.states, self._masses)
        # What is constant on the mesh, such as the indicator of a far tail, may vary beyond it.
        far = np.ma.masked_invalid(model.observe(scattered(model, 256, 1e-12, 1e12)))
        unseen = np.where(mean.scale + outside > 0, 0, far.ptp(axis=1).filled(0) * np.exp(-level))
        response_error += level * np.outer(unseen, fast)
        quantities = {
            "mean": replace(mean, error=mean.error + unseen),
            "response": Quantity(response, response_error, sizes[0] + np.outer(mean.scale, fast)),
            "variance": Quantity(variance, variance_error, np.abs(variance), optional=True),
            **explicit_means(model, self.average),
        }
        # In the tails a forcing changes the law by more, about in proportion to the depth.
        return quantities, level * np.max(outside / (mean.scale + 1e-300)) + self._doubt
