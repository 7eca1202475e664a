"""Points on the surface where a switch turns, found along rays at every scale."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.expressions.algebra import symbols_in
from linresp.expressions.numeric import evaluate
from linresp.properties.domain import Domain
from linresp.properties.rounding import Array
from linresp.properties.templates import Template, source_of

#: The number of rays in all, and for each case of the indices.
_FEWEST_RAYS, _RAYS_PER_CASE = 96, 12
#: The cases whose rays are followed together.
_BUNDLE = 64
#: The model's units are unknown, so a ray is looked at from 1e-12 to 1e9 typical lengths.
_DISTANCES = np.geomspace(1e-12, 1e9, 106)
#: A ray takes one of its first few turns: a periodic switch loses its digits far out.
_TURNS = 8
#: Each round cuts a bracket into this many parts, until it is as narrow as rounding allows.
_PARTS, _ROUNDS = 8, 17
#: How far a ray's twin is tilted: enough to land elsewhere on the same sheet of the surface.
_TILT = 0.01
#: Gaps around the surface, as shares of the ray's length. A continuous formula changes much less
#: over each than over the next, even at a root or with a cutoff that is given to 7 digits.
NEAR, MIDDLE, FAR = 1e-13, 1e-9, 1e-5
#: A level that changes by more than this has turned. The least step is ½, that of heaviside at 0.
TURN = 0.25


@dataclass(frozen=True)
class Rays:
    """Rays through a template's variables, each for one case of its constants.

    The second half are the twins of the first.
    """

    origins: dict[sp.Symbol, Array]
    directions: dict[sp.Symbol, Array]
    case: NDArray[np.intp]
    #: A number in [0, 1) that picks one of the ray's turns.
    pick: Array

    @classmethod
    def bundles(cls, domain: Domain, template: Template) -> Iterator[Rays]:
        """For all the cases, a few at a time to bound the memory."""
        cases = template.cases(domain)
        for first in range(0, cases.shape[1], _BUNDLE):
            yield cls._through(domain, template, cases[:, first : first + _BUNDLE])

    @classmethod
    def _through(cls, domain: Domain, template: Template, cases: Array) -> Rays:
        random = np.random.default_rng(0)
        count = max(_FEWEST_RAYS, _RAYS_PER_CASE * cases.shape[1])
        lap, case = np.divmod(np.arange(count), cases.shape[1])
        # Rays come in opposite pairs. Every third pair starts at 0, where particles coincide.
        pair, sense = lap // 2, (-1.0) ** lap
        origins = dict(zip(template.constants, np.tile(cases[:, case], 2), strict=True))
        directions = {}
        for symbol, variable in template.variables.items():
            pool = domain.entries(source_of(variable), domain.typical).ravel()
            pool = pool[np.isfinite(pool)] if np.isfinite(pool).any() else np.zeros(1)
            length = np.ptp(pool) or np.abs(pool).max() or 1.0
            origin = random.choice(pool, count) + _TILT * length * random.normal(size=count)
            origins[symbol] = np.tile(origin * (pair % 3 > 0), 2)
            origins[symbol][count:] += _TILT * random.normal(size=count) * origins[symbol][count:]
            direction = sense * length * random.normal(size=count)[pair * cases.shape[1] + case]
            tilted = direction * (1 + _TILT * random.normal(size=count))
            directions[symbol] = np.concatenate([direction, tilted])
        return cls(origins, directions, np.tile(case, 2), np.tile(random.random(count), 2))

    def at(self, distances: Array, *formulas: sp.Expr) -> dict[sp.Symbol, Array]:
        """The formulas' symbols at these distances, whose last axis runs over the rays."""
        return {
            s: self.origins[s] + distances * self.directions[s]
            if s in self.directions
            else self.origins[s]
            for s in symbols_in(*formulas)
        }

    def value(self, formula: sp.Expr, distances: Array) -> Array:
        shape = (*distances.shape[:-1], len(self.case))
        return evaluate([formula], self.at(distances, formula), shape)[0]

    def turn(self, level: sp.Expr) -> Array:
        """How far along each ray a whole-numbered level changes, or NaN if it does not."""
        rays = np.arange(len(self.case))
        levels = self.value(level, _DISTANCES[:, None])
        with np.errstate(invalid="ignore"):
            turns = np.cumsum(np.abs(np.diff(levels, axis=0)) > TURN, axis=0)
            chosen = np.argmax(turns > self.pick * np.minimum(turns[-1], _TURNS), axis=0)
            low, high, first = _DISTANCES[chosen], _DISTANCES[chosen + 1], levels[chosen, rays]
            for _ in range(_ROUNDS if turns.any() else 0):
                cuts = np.linspace(low, high, _PARTS + 1)
                stays = np.abs(self.value(level, cuts[1:-1]) - first) < TURN
                last = np.cumprod(stays, axis=0).sum(axis=0)
                low, high = cuts[last, rays], cuts[last + 1, rays]
            before, after = self.value(level, sides(low, NEAR))
            return np.where((turns[-1] > 0) & (np.abs(after - before) > TURN), low, np.nan)


def sides(distances: Array, gap: float) -> Array:
    """Just before and just after each distance."""
    return distances * (1 + np.array([[-gap], [gap]]))
