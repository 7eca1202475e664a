"""Copies of the model's chain in one program: where they start, and their largest forces.

A polynomial of low degree, in the variables or their sines, varies on one scale everywhere, so a
few typical states tell all about it. Only the other terms are watched, and most models have none.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from linresp.engine import Program, Variable
from linresp.estimators.moments import Array, fixed_random, or_infinite
from linresp.expressions.arrays import like, shape_of, size_of, summed
from linresp.expressions.differential import substitution
from linresp.expressions.numeric import Above, Floored, evaluate, split_rows
from linresp.methods import Step
from linresp.methods.calculus import along_noise, covariance, degree
from linresp.methods.step import normals
from linresp.model import Model
from linresp.model.graph import clocks, is_free_phase
from linresp.model.quantities import consecutive
from linresp.model.sde import Rule
from linresp.transforms.perturbation import push_symbol

#: The multiples of the golden ratio spread most evenly round a circle.
_GOLDEN = (5**0.5 - 1) / 2
#: Clocks start at a time spread over this many of their periods. It has many divisors, so that
#: frequencies in a simple ratio are covered evenly.
_PERIODS = 5040

#: So many trajectories take random times. Each further lot adds the golden ratio to them.
_TIMES = 2**12

#: A polynomial up to this degree is taken to have no narrow feature.
_TAME_DEGREE = 12
#: The states of largest force that a run keeps: as many as a pilot has trajectories.
_KEPT = 256


def push_symbols(model: Model) -> dict[str, sp.Symbol]:
    """The symbol for the strength ε of each forcing."""
    return {forcing: push_symbol(j) for j, forcing in enumerate(model.forcings)}


def _centres(model: Model) -> list[sp.Symbol]:
    return [like(f, f"centre{i}") for i, f in enumerate(model.observables.values())]


def alike(name: str, model: Model) -> tuple[sp.Symbol, ...]:
    """name0, name1, ..., with the shapes of the state."""
    return tuple(like(x, f"{name}{i}") for i, x in enumerate(model.state))


def silent_entries(model: Model) -> dict[sp.Symbol, NDArray[np.bool_]]:
    """The entries of each array of normals that are not drawn, since they act on nothing.

    Leaving one out shifts the others' numbers. So that a seed keeps its value, an entry must also
    be 0 at these arbitrary values of the parameters.
    """
    random = fixed_random()
    values = {s: random.uniform(0.5, 1, shape_of(s)) for s in model.parameter_values}
    return {
        g: model.noiseless_entries(k) & (evaluate([sigma], values) == 0)
        for k, g in enumerate(normals(model))
        if shape_of(g)
        and not model.shared_noises
        and shape_of(sigma := model.diffusion[k][k])
        and not model.depends_on_state(sigma)
    }


@dataclass(frozen=True)
class Start:
    """Each variable starts uniformly on middle ± width/2, and θ is summed less `centre`.

    `offsets` moves the start of each of some trajectories, as (variable, trajectory).
    """

    middle: Array
    width: Array
    centre: Array
    offsets: Callable[[range], Array] | None = None

    @classmethod
    def of(cls, model: Model) -> Start:
        """The model's own initial law, with θ centred on a typical initial value."""
        periods = model.domain.periods
        width = periods if model.initial is None else 0 * periods
        middle = np.array(model.initial or width / 2)
        # A rough centre will do. An odd count makes the median one of the values.
        uniforms = fixed_random().random((model.dimension, 33)) - 0.5
        values = model.observe(middle[:, None] + width[:, None] * uniforms)
        return cls(middle, width, np.nan_to_num(np.median(values, axis=1), posinf=0, neginf=0))

    def at(self, states: Array) -> Start:
        """The trajectories start from these (variable, state) in turn."""

        def offsets(trajectories: range) -> Array:
            return states[:, np.array(trajectories) % states.shape[1]]

        return replace(self, middle=0 * self.middle, width=0 * self.width, offsets=offsets)

    def constants(self, model: Model) -> dict[sp.Symbol, float]:
        """The values of the symbols that `ProgramBuilder` uses."""
        values = split_rows(_centres(model), self.centre)
        starts = {"middle": self.middle, "width": self.width, "period": model.domain.periods}
        for name, rows in starts.items():
            values |= split_rows(alike(name, model), rows)
        return values


def steady_start(model: Model) -> Start:
    """The model's start, with its free phases spread round their circles as they will be later."""
    start, timed = Start.of(model), sorted(clocks(model))
    if model.initial is None:
        return start
    periods = model.domain.periods
    noisy = [is_free_phase(model, i) and i not in timed for i in model.index.values()]
    start = replace(start, width=periods * np.repeat(noisy, list(map(len, model.rows))))
    speeds = model.evaluate([model.drift[i] for i in timed], model.start_points())[:, 0]
    if not speeds.any():
        return start
    timed = model.entries_of(timed)
    span = _PERIODS * np.max(periods[timed] / or_infinite(np.abs(speeds)))

    def offsets(trajectories: range) -> Array:
        # All clocks move on by one time, which keeps the phases between them.
        lots, places = np.divmod(trajectories, _TIMES)
        times = span * ((fixed_random().random(_TIMES)[places] + _GOLDEN * lots) % 1)
        result = np.zeros((model.dimension, len(trajectories)))
        result[timed] = np.outer(speeds, times) % periods[timed, None]
        return result

    return replace(start, offsets=offsets)


def centred_observables(model: Model) -> list[sp.Expr]:
    """Each θ less the symbol for its `Start.centre`."""
    return [f - c for f, c in zip(model.observables.values(), _centres(model), strict=True)]


class ProgramBuilder:
    """Collects copies of a chain that share their start and their noise, and sums along them.

    Attributes:
        products: as in a Program.
        chains: the rows of the records that hold each copy of the state.
        constants: the first values of symbols that are not the model's.
        unpushed: if the first chain is pushed, it rewrites a function so that its average is the
            model's own.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables: list[Variable] = []
        self.sums: list[sp.Expr] = []
        self.steps: list[Step] = []
        self.chains: list[slice] = []
        self.products: list[tuple[int, int]] = []
        self.constants: dict[sp.Symbol, float] = {}
        self.unpushed: Rule | None = None
        self._normals: dict[sp.Symbol, NDArray[np.bool_]] = {}
        self._signs: dict[sp.Symbol, None] = {}
        self.observables = centred_observables(model)

    @property
    def size(self) -> int:
        """The number of entries in the variables so far."""
        return size_of(*(variable.symbol for variable in self.variables))

    def add_chain(self, step: Step, replaced: Mapping[sp.Symbol, sp.Expr] | None = None) -> Rule:
        """Add a copy of the state. The result rewrites an expression in that copy's symbols.

        `replaced` gives the copy other constants, or other noise.
        """
        model = self.model
        own = alike(f"copy{len(self.steps)}_", model) if self.steps else model.state
        renamed = substitution({**dict(zip(model.state, own, strict=True)), **(replaced or {})})
        self.steps.append(step)
        self.chains.append(slice(self.size, self.size + model.dimension))
        silent = silent_entries(step.model)
        for g in step.normals:
            here = silent.get(g, np.zeros(size_of(g), dtype=bool))
            self._normals[renamed(g)] = here & self._normals.get(renamed(g), True)
        self._signs |= dict.fromkeys(map(renamed, step.signs))
        names = ("middle", "width", "uniform", "offset", "period")
        starts = zip(*(alike(name, model) for name in names), strict=True)
        for i, (middle, width, uniform, offset, period) in enumerate(starts):
            initial = middle + width * (uniform - sp.S.Half) + offset
            wrap = period if model.is_periodic(i) else None
            self.variables.append(Variable(own[i], renamed(step.update[i]), initial, wrap))
        return renamed

    def add_observed(self, step: Step, replaced: Mapping[sp.Symbol, sp.Expr] | None = None) -> None:
        """Add a copy of the state, and sum the centred observables along it."""
        self.add_sums(map(self.add_chain(step, replaced), self.observables))

    def add_sums(self, expressions: Iterable[sp.Expr]) -> slice:
        """Sum these along the chain, and say where their totals will stand in the records."""
        first = size_of(*self.sums)
        self.sums.extend(expressions)
        return slice(first, size_of(*self.sums))

    def add_table(self, terms: Sequence[sp.Expr]) -> NDArray[np.intp]:
        """Sum a term for each observable and forcing. Their places are given as (row, forcing)."""
        return self.add_sums(terms).start + table_rows(self.model, terms)

    def build(self) -> Program:
        """The program, for the engine to compile."""
        silent = np.flatnonzero(np.concatenate([[], *self._normals.values()]))
        return Program(
            tuple(self.variables),
            tuple(self.sums),
            tuple(self._normals),
            tuple(self._signs),
            alike("uniform", self.model),
            tuple(self.products),
            alike("offset", self.model),
            frozenset(silent.tolist()),
            self.model.regroups,
        )


def direct_terms(model: Model) -> list[sp.Expr]:
    """The functions whose means join the responses, by observable and then by forcing."""
    variations = model.variations.values()
    return [v.direct.get(label, sp.S.Zero) for label in model.observables for v in variations]


def table_rows(model: Model, terms: Sequence[sp.Expr]) -> NDArray[np.intp]:
    """The places of such terms' entries, as (row, forcing). A scalar serves a whole profile."""
    own = iter(consecutive(map(size_of, terms)))
    blocks = [
        np.stack([np.broadcast_to(next(own), len(rows)) for _ in model.forcings], axis=1)
        for rows in model.observable_rows.values()
    ]
    return np.concatenate(blocks)


@functools.lru_cache(maxsize=4)
def localised_forces(model: Model) -> dict[int, sp.Expr]:
    """The part of each variable's drift that could hide a narrow feature, where it has one."""

    def wild(expression: sp.Expr) -> bool:
        return degree(model, expression, sines=True) > _TAME_DEGREE

    forces = {}
    for i, (drift, row) in enumerate(zip(model.drift, model.noise_rows, strict=True)):
        terms = list(filter(wild, sp.Add.make_args(drift)))
        # A feature of σ acts through the drift of the Stratonovich form.
        terms += [
            -along_noise(model, e).get(k, 0) / 2
            for k, e in row.items()
            if wild(e) and not model.has_arrays
        ]
        if model.depends_on_state(force := sp.Add(*terms)):
            forces[i] = force
    return forces


def watch_peaks(builder: ProgramBuilder) -> slice:
    """Add the largest score so far and the state that had it. Gives their place in the records."""
    model, first = builder.model, builder.size
    if not (forces := localised_forces(model)):
        return slice(first, first)
    score = sp.S.Zero
    for i, force in forces.items():
        # Against its noise, a force has the same unit in every variable.
        size = model.evaluate([covariance(model, i, i)], model.start_points()).mean()
        unit = sp.Float(1 / size if 0 < size < math.inf else 1)
        score += unit * summed(force**2, model.shapes[i])
    peak = sp.Symbol("peak", real=True)
    builder.variables.append(Variable(peak, Floored(score, peak), sp.S.Zero))
    for old, x in zip(alike("peak", model), model.state, strict=True):
        builder.variables.append(Variable(old, old + Above(score, peak) * (x - old), sp.S.Zero))
    return slice(first, builder.size)


def highest(*peaks: Array) -> Array:
    """The columns of largest score, which is their first row."""
    pooled = np.concatenate(peaks, axis=1)
    if not len(pooled):
        return pooled[:, :0]
    pooled = pooled[:, (pooled[0] > 0) & np.isfinite(pooled).all(axis=0)]
    return pooled[:, np.argsort(-pooled[0], kind="stable")[:_KEPT]]
