"""The bases to try, from small to large, with whatever could bias the answer left out."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.controls.family import MOST_FUNCTIONS, Family, FormulaFamily, image
from linresp.controls.polynomials import Circle, Line, Polynomials, is_affordable
from linresp.controls.terms import generations
from linresp.errors import InputError
from linresp.estimators.moments import TINY, Array, effective_count, less_mean
from linresp.expressions.entrywise import has_scalar_pairs
from linresp.methods.calculus import along_noise
from linresp.model import Model
from linresp.model.graph import relevant, variables_in, without_zero_terms
from linresp.transforms.shifts import free_shifts

#: The polynomials' degrees, and the counts of local steps. Stored plans name them by their place.
_DEGREES = (1, 2, 3, 4, 6, 8, 11, 14, 18)
_STEP_COUNTS = (12, 20, 32)
#: Beyond this degree, a variable on the line enters through its tanh.
_PLAIN_DEGREE = 4
#: A function whose variance fewer of the states carry may have none at all.
_FEWEST_EFFECTIVE = 12
#: Up to this many variables get local functions, and more get the model's own terms.
_FEW_VARIABLES = 2
#: The generations never end, and their tails only grow. After so many with nothing to admit, stop.
_MOST_BARREN = 4


def is_settled(series: Array) -> NDArray[np.bool_]:
    """Whether each row of (trajectory, time) neither spreads nor wanders off."""
    quarter = max(1, series.shape[-1] // 4)
    early, late = series[..., :quarter], series[..., -quarter:]
    spreads = late.std(axis=(1, 2))
    # Noise may move the mean by half a spread, and raise the variance by about a third.
    stays = np.abs(np.mean(late - early, axis=(1, 2))) <= 0.5 * spreads
    return stays & (spreads**2 <= 1.35 * early.var(axis=(1, 2)))


@dataclass(frozen=True)
class Bases:
    """The series of bases for a model, given a pilot's states.

    `states` is (variable, trajectory, time), and `confined` says which variables have a law.
    For any other variable, such as an angle left on the line, μ(Lx) need not be 0.
    """

    model: Model
    states: Array
    confined: NDArray[np.bool_]

    def _values(self, functions: list[sp.Expr]) -> Array:
        """The functions at all the states, as (function, state)."""
        return self.model.evaluate(functions, self.states.reshape(len(self.states), -1))

    @functools.cached_property
    def _relative(self) -> Array:
        """The states as the axes take them, with the pivot of each free shift at 0."""
        return self._values(free_shifts(self.model).relative)

    def _is_light(self, functions: list[sp.Expr]) -> bool:
        values = self._values(functions)
        # A constant's count is NaN, which passes.
        is_heavy = any(effective_count(values) < _FEWEST_EFFECTIVE)
        return bool(np.isfinite(values).all()) and not is_heavy

    def admitted(self, functions: Iterable[sp.Expr]) -> list[sp.Expr]:
        """Keep the functions that are smooth, invariant and stationary, with light tails."""
        model, kept = self.model, []
        for function in functions:
            held = variables_in(model, function)
            if not (held and model.is_smooth(function) and free_shifts(model).keep(function)):
                continue
            # With loops, nothing combines functions so that they suit a wall.
            if model.has_arrays and held & model.reflected:
                continue
            loose = [i for i in model.entries_of(held) if not self.confined[i]]
            if loose and not self._is_bounded(function, loose):
                continue
            # A few of the noises stand for all.
            shakes = [] if model.has_arrays else list(along_noise(model, function).values())[:8]
            if self._is_light([function, image(model, function, None), *shakes]):
                kept.append(function)
        return kept

    def _is_bounded(self, function: sp.Expr, loose: list[int]) -> bool:
        """Whether it keeps its size when the loose variables move far off together."""
        moved = self.states[..., -1].copy()
        # A function that grows with them then grows a thousandfold, and a bounded one under
        # tenfold.
        moved[loose] += 1e3 * (np.abs(moved[loose]).max() + TINY)
        series, there = (self.model.evaluate([function], states) for states in (self.states, moved))
        is_small = np.abs(there).max() <= 10 * np.abs(series[..., -1]).max()
        return bool(is_settled(series).all() and is_small)

    def axes(self, bounded: bool) -> dict[int, Line | Circle]:
        """An axis for each confined variable that can act on an observable."""
        model = without_zero_terms(self.model)
        axes: dict[int, Line | Circle] = {}
        for i in relevant(model):
            # An axis spans all but a thousandth of the states. A tanh gets half as much room again.
            low, high = np.quantile(self._relative[i], [5e-4, 1 - 5e-4])
            if period := model.periods[i]:
                axes[i] = Circle(period)
            elif self.confined[i] and high > low:
                axes[i] = Line((low + high) / 2, (high - low) * (0.75 if bounded else 0.5), bounded)
        return axes

    def polynomials(self) -> Iterator[list[Family]]:
        """Polynomials of rising degree. A power with heavy tails is taken of a bounded variable."""
        plain, bounded = self.axes(False), self.axes(True)
        deviations = less_mean(self._relative)
        deviations /= np.abs(deviations).max(axis=1, keepdims=True)
        # Each wall sets a condition, which leaves nothing of the lowest degrees.
        walls = np.isfinite(self.model.limits[:, list(plain)]).sum(axis=0).max(initial=0)
        for degree in _DEGREES[walls if len(plain) <= _FEW_VARIABLES else 0 :]:
            if not is_affordable(plain, degree):
                return
            is_light = effective_count(deviations**degree) >= _FEWEST_EFFECTIVE
            axes = bounded | {i: plain[i] for i in plain if is_light[i] and degree <= _PLAIN_DEGREE}
            yield [Polynomials(self.model, axes, degree)]

    def _steps(self, i: int, count: int) -> list[sp.Expr]:
        """Smooth steps along one variable, which overlap their neighbours."""
        # They leave out the far tails, where few states would fit them.
        low, high = np.quantile(self._relative[i], [2e-3, 1 - 2e-3])
        places, spacing = np.linspace(low, high, count + 2, retstep=True)
        x = free_shifts(self.model).relative[i]
        # A step that is wider than the spacing leaves no flat stretch between two.
        width = 1.5 * spacing
        return [sp.tanh(x / width - place / width, evaluate=False) for place in places[1:-1]]

    def steps(self) -> Iterator[list[Family]]:
        """Local functions, which follow a barrier or a narrow well where polynomials cannot."""
        axes = self.axes(True)
        lines = [i for i, axis in axes.items() if isinstance(axis, Line)]
        if len(axes) <= _FEW_VARIABLES and lines:
            (low,) = next(itertools.islice(self.polynomials(), 2, None))
            for count in _STEP_COUNTS:
                steps = [f for i in lines for f in self._steps(i, count)]
                yield [low, FormulaFamily(self.model, steps)]

    def _growing(self, series: Iterator[list[sp.Expr]], most_barren: int) -> Iterator[list[Family]]:
        functions: list[sp.Expr] = []
        barren = 0
        # Where L cannot be applied to a generation, the run goes on with those before it.
        with contextlib.suppress(InputError):
            for generation in series:
                if len(functions) + len(generation) > MOST_FUNCTIONS:
                    return
                if fresh := self.admitted(generation):
                    functions, barren = functions + fresh, 0
                    yield [FormulaFamily(self.model, functions)]
                elif (barren := barren + 1) == most_barren:
                    return

    def terms(self) -> Iterator[list[Family]]:
        """More and more generations of the model's own terms."""
        is_few = not self.model.has_arrays and 0 < len(self.axes(True)) <= _FEW_VARIABLES
        if not ((is_few and self.confined.all()) or has_scalar_pairs(*self.model.expressions())):
            yield from self._growing(generations(self.model), _MOST_BARREN)

    def local_terms(self) -> Iterator[list[Family]]:
        """The terms of a model with arrays that are quick to derive: none is a sum over pairs.

        Where a variable has no law, as in a free chain, a barren generation only breeds more.
        """
        has_law = self.confined.all() and not free_shifts(self.model).pivots
        return self._growing(generations(self.model, pairs=False), _MOST_BARREN if has_law else 1)
