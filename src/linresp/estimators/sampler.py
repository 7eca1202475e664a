"""What all estimators share: copies of the model's chain in one kernel, and a run's bookkeeping."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import sympy as sp

from linresp.engine import Kernel, OutOfTime, Program, Records, Runner, Schedule, Variable
from linresp.errors import InputError, RunError
from linresp.estimators.moments import Array, Moments
from linresp.methods import Step
from linresp.model import Model

#: Trajectories whose states are kept for the diagnostics.
_KEPT = 1024
_DIVERGED = 1e60


class Mergeable(Protocol):
    def merge(self, other: Self) -> Self: ...


T = TypeVar("T")
M = TypeVar("M", bound=Mergeable)


def _symbols(name: str, count: int) -> tuple[sp.Symbol, ...]:
    return tuple(sp.Symbol(f"{name}{i}", real=True) for i in range(count))


@dataclass(frozen=True)
class Start:
    """Each variable starts uniformly on middle ± width/2, and θ is summed less `centre`."""

    middle: Array
    width: Array
    centre: Array

    @classmethod
    def of(cls, model: Model) -> Start:
        """The model's own initial law, with θ centred on a typical initial value."""
        periods = np.array([period or 0.0 for period in model.periods])
        width = periods if model.initial is None else 0 * periods
        middle = np.array(model.initial or width / 2)
        uniforms = np.random.default_rng(0).random((model.dimension, 33)) - 0.5
        points = middle[:, None] + width[:, None] * uniforms
        values = model.evaluate(list(model.observables.values()), points)
        return cls(middle, width, np.nan_to_num(np.median(values, axis=1), posinf=0, neginf=0))


class ProgramBuilder:
    """Collects copies of a chain that share their start and their noise, and sums along them."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables: list[Variable] = []
        self.sums: list[sp.Expr] = []
        self.steps: list[Step] = []
        centres = _symbols("centre", len(model.observables))
        self.observables = [f - c for f, c in zip(model.observables.values(), centres, strict=True)]

    def add_chain(
        self, step: Step, constants: Mapping[sp.Symbol, sp.Expr] | None = None
    ) -> Callable[[sp.Expr], sp.Expr]:
        """Add a copy of the state. The result rewrites an expression in that copy's symbols."""
        model, d = self.model, self.model.dimension
        own = _symbols(f"copy{len(self.steps)}_", d) if self.steps else model.state
        renaming = {**dict(zip(step.model.state, own, strict=True)), **(constants or {})}
        self.steps.append(step)
        starts = zip(
            *(_symbols(n, d) for n in ("middle", "width", "uniform", "period")), strict=True
        )
        for i, (middle, width, uniform, period) in enumerate(starts):
            initial = middle + width * (uniform - sp.S.Half)
            update = step.update[i].xreplace(renaming)
            self.variables.append(
                Variable(own[i], update, initial, period if model.periods[i] else None)
            )
        return lambda expression: expression.xreplace(renaming)

    def add_sums(self, expressions: Sequence[sp.Expr]) -> slice:
        """Where their totals will stand in the records."""
        self.sums.extend(expressions)
        return slice(len(self.sums) - len(expressions), len(self.sums))

    def build(self, products: Sequence[tuple[int, int]] = ()) -> Program:
        normals = dict.fromkeys(g for step in self.steps for g in step.normals)
        signs = dict.fromkeys(v for step in self.steps for v in step.signs)
        uniforms = _symbols("uniform", self.model.dimension)
        parts = (self.variables, self.sums, normals, signs, uniforms, products)
        return Program(*map(tuple, parts))


@dataclass(frozen=True)
class Timeline:
    """A run's length in steps: `burn_in`, then `steps` that count."""

    step: float
    burn_in: int
    steps: int
    block: int = 1

    @property
    def total(self) -> int:
        return self.burn_in + self.steps

    @property
    def quarters(self) -> tuple[int, ...]:
        """The five edges of the whole run's quarters, none of which cuts a block."""
        inner = (self.total * k // (4 * self.block) * self.block for k in range(4))
        return (*inner, self.total)

    def refined(self, factor: int) -> Timeline:
        """The same times, in steps that are `factor` times shorter."""
        counts = (factor * count for count in (self.burn_in, self.steps, self.block))
        return Timeline(self.step / factor, *counts)

    def records(self, *more: int) -> tuple[int, ...]:
        """Every count of steps at which the kernel must report."""
        return tuple(sorted({*self.quarters, self.burn_in, *more}))


@dataclass(frozen=True)
class Tally(Generic[M]):
    """An estimator's moments, and the evidence that the diagnostics need.

    `quarters` holds each observable's averages over the run's quarters. `states` holds the first
    trajectories' states at the ends of the last two, as (2, variable, trajectory).
    """

    estimates: M
    quarters: Moments
    states: Array

    @property
    def ends(self) -> Array:
        """The kept states at the end of the run."""
        return self.states[-1]

    def merge(self, other: Tally[M]) -> Tally[M]:
        states = self.states
        if states.shape[-1] < _KEPT:
            states = np.concatenate([states, other.states], axis=-1)[..., :_KEPT]
        estimates = self.estimates.merge(other.estimates)
        return Tally(estimates, self.quarters.merge(other.quarters), states)


def divergence(step: float) -> RunError:
    """The error for a run in which some trajectory blew up."""
    return RunError(
        "A trajectory diverged or left the region where the model is defined; most likely the "
        f"step {step:g} is too large for the drift, or the drift does not confine the motion."
    )


class Sampler:
    """A compiled program whose first sums are the first chain's centred observables."""

    def __init__(
        self, builder: ProgramBuilder, precision: str, products: Sequence[tuple[int, int]] = ()
    ) -> None:
        self.model, self.steps, self.precision = builder.model, builder.steps, precision
        self.kernel = Kernel(builder.build(products), precision)
        self.start = Start.of(self.model)
        self.shape = (len(self.model.observables), len(self.model.forcings))
        self.extra_values: dict[sp.Symbol, float] = {}

    def centre_on(self, means: Array) -> None:
        """Subtract these from the observables from now on."""
        self.start = replace(self.start, centre=means)

    def values(self, step: float, start: Start | None = None) -> dict[sp.Symbol, float]:
        """The value of each constant symbol in the program."""
        values = self.steps[0].constants(step) | self.extra_values
        periods = [period or 0.0 for period in self.model.periods]
        for name, numbers in {**vars(start or self.start), "period": periods}.items():
            values.update(zip(_symbols(name, len(numbers)), numbers, strict=True))
        largest = np.finfo(np.float32 if self.precision == "single" else np.float64).max
        if np.any(np.abs(self.kernel.constants(values)) > largest):
            raise InputError(
                f"With the step {step:g} and these parameters, a coefficient of the scheme is "
                f"too large for {self.precision} precision."
            )
        return values

    def chunks(
        self,
        runner: Runner,
        step: float,
        schedule: Schedule,
        key: tuple[int, int],
        trajectories: range,
        reduce: Callable[[Records], T],
        start: Start | None = None,
    ) -> Iterator[T]:
        """Each chunk's reduction. From the model's own start, a divergence fails the run."""

        def checked(records: Records) -> T:
            finals = (records.states[-1], records.sums[-1])
            if start is None and not all(np.all(np.abs(f) < _DIVERGED) for f in finals):
                raise divergence(step)
            return reduce(records)

        numbers = 3 * self.shape[0] * self.shape[1] * len(schedule.records)
        return runner.chunks(
            self.kernel,
            self.values(step, start),
            schedule,
            key,
            trajectories,
            checked,
            paths=len(self.steps),
            numbers=numbers,
        )

    def tally(
        self,
        runner: Runner,
        timeline: Timeline,
        schedule: Schedule,
        key: tuple[int, int],
        trajectories: range,
        reduce: Callable[[Records], M],
    ) -> Tally[M]:
        """Run the trajectories, or as many as the deadline allows, and merge their moments."""
        rows = [schedule.records.index(edge) for edge in timeline.quarters]
        lengths = np.maximum(np.diff(timeline.quarters), 1)[:, None, None]

        def summarise(records: Records) -> Tally[M]:
            averages = np.diff(records.sums[rows, : self.shape[0]], axis=0) / lengths
            states = records.states[rows[-2:], : self.model.dimension, :_KEPT]
            return Tally(reduce(records), Moments.of(averages.swapaxes(0, 1)), states)

        chunks = self.chunks(runner, timeline.step, schedule, key, trajectories, summarise)
        first = next(chunks, None)
        if first is None:
            raise OutOfTime(
                "The time ran out before any trajectory had ended; raise --max-seconds."
            )
        return functools.reduce(Tally.merge, chunks, first)
