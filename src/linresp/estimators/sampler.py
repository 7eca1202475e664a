"""What all estimators share: a compiled program, and a run's bookkeeping."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import sympy as sp

from linresp.engine import Kernel, OutOfTime, Program, Records, Runner, Schedule
from linresp.engine.totals import evaluate
from linresp.errors import InputError, RunError
from linresp.estimators.chains import ProgramBuilder, Start, highest, watch_peaks
from linresp.estimators.moments import Array, Moments, fixed_random, root_mean_square
from linresp.expressions.algebra import symbols_in
from linresp.expressions.arrays import shape_of
from linresp.expressions.numeric import split_rows
from linresp.methods import Scheme, build_step
from linresp.model import Model
from linresp.transforms.floors import FLOOR_STEP, crossed_boundary, is_singular

#: Trajectories whose states are kept for the checks.
KEPT_STATES = 1024
#: A value beyond this has diverged. The moments take its fourth power.
DIVERGED = 1e60
#: The share of a step's move that one rounding error may be.
ROUNDING_LIMIT = 1e-2


class _Mergeable(Protocol):
    def merge(self, other: Self) -> Self: ...


T = TypeVar("T")
M = TypeVar("M", bound=_Mergeable)


@dataclass(frozen=True)
class Timeline:
    """A run's length in steps: `burn_in`, then `steps` that count."""

    step: float
    burn_in: int
    steps: int
    block: int = 1

    @property
    def total(self) -> int:
        """The steps of the whole run."""
        return self.burn_in + self.steps

    @property
    def horizon(self) -> float:
        """The time that counts."""
        return self.steps * self.step

    @property
    def length(self) -> float:
        """The time of the whole run."""
        return self.total * self.step

    @property
    def quarters(self) -> tuple[int, ...]:
        """The five edges of the whole run's quarters, none of which cuts a block."""
        inner = (self.total * k // (4 * self.block) * self.block for k in range(4))
        return (*inner, self.total)

    @property
    def late(self) -> int:
        """The step at which the last quarter begins, or the burn-in ends if that is later."""
        return max(self.quarters[-2], self.burn_in)

    @classmethod
    def aligned(cls, step: float, burn_in: int, steps: int, block: int) -> Timeline:
        """A timeline whose burn-in is rounded up to whole blocks."""
        return cls(step, math.ceil(burn_in / block) * block, steps, block)

    def refined(self, factor: int) -> Timeline:
        """The timeline with the same times, in steps that are `factor` times shorter."""
        counts = (factor * count for count in (self.burn_in, self.steps, self.block))
        return Timeline(self.step / factor, *counts)

    def records(self, *more: int) -> tuple[int, ...]:
        """Every count of steps at which the kernel must report."""
        return tuple(sorted({*self.quarters, self.burn_in, *more}))


@dataclass(frozen=True)
class Tally(Generic[M]):
    """An estimator's moments, and the evidence that the checks need.

    Attributes:
        quarters: of each observable's centred averages over the run's quarters.
        averages: of the averages after the burn-in: each observable's, less `Start.centre`, and
            then the entries of `unsaid_terms`.
        states: of the first trajectories at the ends of the last two quarters, as
            (2, variable, trajectory).
        peaks: the largest localised forces met: a row of scores, and then the states.
        refinement: the same for the differences from trajectories at twice the step, on the same
            noise, if those were run.
    """

    estimates: M
    quarters: Moments
    averages: Moments
    states: Array
    peaks: Array
    refinement: Tally[M] | None = None

    @property
    def ends(self) -> Array:
        """The kept states at the end of the run."""
        return self.states[-1]

    def merge(self, other: Tally[M]) -> Tally[M]:
        return Tally(
            self.estimates.merge(other.estimates),
            self.quarters.merge(other.quarters),
            self.averages.merge(other.averages),
            np.concatenate([self.states, other.states], axis=-1)[..., :KEPT_STATES],
            highest(self.peaks, other.peaks),
            self.refinement and other.refinement and self.refinement.merge(other.refinement),
        )


class Divergence(RunError):
    """Some trajectory blew up. `boundary` says so if it crossed one, which no step prevents."""

    def __init__(self, model: Model, step: float, *, is_finite: bool = False) -> None:
        self.boundary = crossed_boundary(model, is_finite)
        if self.boundary:
            cause = f". {self.boundary} If it should stay clear, the step {step:g} is too large"
        elif is_singular(model):
            cause = (
                f" or left the region where the model is defined: the step {step:g} is too large "
                "near a pole or a root of its coefficients. A run with --tolerance copes with those"
            )
        else:
            cause = (
                f": the step {step:g} is too large for the drift, or nothing confines the motion"
            )
        super().__init__(f"A trajectory diverged{cause}.")

    def __reduce__(self) -> tuple[type[RunError], tuple[object, ...]]:
        return RunError, self.args


def unsaid_terms(model: Model) -> dict[tuple[str, str], sp.Expr]:
    """(observable, forcing) → ∂θ/∂parameter, where the model does not say whether it counts."""
    variations = model.variations.items()
    return {(o, f): term for f, variation in variations for o, term in variation.unsaid.items()}


def sums_since(records: Records, begin: int) -> Array:
    """What each sum has gained from the record `begin` to the last, as (sum, trajectory)."""
    return records.sums[-1] - records.sums[begin]


class Sampler:
    """A compiled program whose first sums are the first chain's centred observables."""

    def __init__(self, builder: ProgramBuilder, precision: str) -> None:
        self.model, self.steps, self.precision = builder.model, builder.steps, precision
        self.shape = (len(self.model.observable_names), len(self.model.columns))
        unsaid = [sp.S.Zero if f is sp.nan else f for f in unsaid_terms(self.model).values()]
        if unpushed := builder.unpushed:
            self._averaged = np.r_[builder.add_sums(map(unpushed, builder.observables + unsaid))]
        else:
            self._averaged = np.r_[: self.shape[0], builder.add_sums(unsaid)]
        self._format = np.finfo(np.float32 if precision == "single" else np.float64)
        self._peaks = watch_peaks(builder)
        self._chains = builder.chains
        self._bounds: Array | float | None = np.inf
        self.kernel = self.compiled(builder.build())
        self.start = Start.of(self.model)
        self.extra_values = builder.constants

    def compiled(self, program: Program) -> Kernel:
        """The kernel that runs the program."""
        return Kernel(program, self.precision, expected=self.model.parameter_values)

    @property
    def operations(self) -> float:
        """About how many vector instructions one step takes."""
        return self.kernel.source.operations

    @property
    def scheme(self) -> Scheme:
        """The first chain's scheme."""
        return self.steps[0].scheme

    def _with(self, **attributes: Any) -> Self:
        """A copy with other attributes, which shares the compiled kernel."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def with_values(self, values: Mapping[sp.Symbol, float]) -> Self:
        """A copy with other values for some constants."""
        return self._with(extra_values={**self.extra_values, **values})

    def started(self, start: Start) -> Self:
        """A copy with another start."""
        return self._with(start=start)

    def resumed(self, states: Array) -> Self:
        """A copy that starts from these (variable, state) in turn."""
        return self.started(self.start.at(states))

    def bounded(self, bounds: Array | None) -> Self:
        """A copy for which a state that ends beyond these sizes has diverged. None allows any."""
        return self._with(_bounds=bounds)

    def centred_on(self, means: Array) -> Self:
        """A copy that subtracts these from the observables."""
        return self.started(replace(self.start, centre=means))

    def peaks(self, records: Records) -> Array:
        """Each trajectory's largest localised force: a row of scores, and then the states."""
        return records.states[-1, self._peaks]

    def means(self, tally: Tally[Any]) -> Array:
        """The plain observables' means in one of this sampler's runs."""
        return self.start.centre + tally.averages.mean[: self.shape[0], 0]

    def values(self, step: float) -> dict[sp.Symbol, float]:
        """The value of each constant symbol in the program."""
        values = self.steps[0].constants(step) | self.model.parameter_values | self.extra_values
        values |= self.start.constants(self.model) | {FLOOR_STEP: step}
        if np.any(np.abs(self.kernel.constants(values)) > self._format.max):
            raise InputError(
                f"With the step {step:g} and these parameters, a coefficient of the scheme is "
                f"too large for {self.precision} precision."
            )
        return values

    def rounding_errors(self, values: Array) -> Array:
        """The size of a unit in the last place of each row, in the kernel's precision."""
        return self._format.eps * root_mean_square(values)

    def advance(self, time_step: float, states: Array) -> Array:
        """The first chain's states one step later, by NumPy and on a fixed noise."""
        step = self.steps[0]
        generator = fixed_random()
        values: dict[Any, Any] = self.values(time_step) | split_rows(self.model.state, states)
        for g in step.normals:
            values[g] = generator.standard_normal(shape_of(g) + states.shape[1:])
        values |= dict.fromkeys(step.signs, 0.0)
        return evaluate(step.update, values, states.shape[1:])

    def _require_bounded(self, records: Records, step: float) -> None:
        """Raise Divergence if a trajectory has blown up."""
        states, sums = np.abs(records.states[-1, : self._peaks.start]), np.abs(records.sums[-1])
        is_finite = states.max() < DIVERGED and sums.max() < DIVERGED
        if not is_finite or any(np.any(self._bounds < states[chain].T) for chain in self._chains):
            size = states[: self.model.dimension].max()
            raise Divergence(self.model, step, is_finite=bool(size < DIVERGED))

    def chunks(
        self,
        runner: Runner,
        step: float,
        schedule: Schedule,
        key: tuple[int, int],
        trajectories: range,
        reduce: Callable[[Records], T],
        coarse: Schedule | None = None,
    ) -> Iterator[T]:
        """Each chunk's reduction. A divergence fails the run, unless it is allowed.

        With the schedule `coarse`, each trajectory is also run at twice the step.
        """

        def checked(records: Records) -> T:
            for own in filter(None, [records, records.coarse]):
                self._require_bounded(own, step)
            return reduce(records)

        return runner.chunks(
            self.kernel,
            self.values(step),
            schedule,
            key,
            trajectories,
            reduce if self._bounds is None else checked,
            paths=len(self.steps),
            # A reduction holds about three numbers for each response and record.
            numbers=3 * math.prod(self.shape) * len(schedule.records),
            inputs=self.start.offsets,
            coarse=(self.values(2 * step), coarse) if coarse else None,
        )

    def gathered(
        self,
        runner: Runner,
        step: float,
        records: tuple[int, ...],
        key: tuple[int, int],
        trajectories: range,
        reduce: Callable[[Records], Sequence[Array]],
    ) -> list[Array]:
        """Run all the trajectories, and join the chunks' arrays along their second axis."""
        parts = list(self.chunks(runner, step, Schedule(records), key, trajectories, reduce))
        if sum(part[0].shape[1] for part in parts) < len(trajectories):
            raise OutOfTime(runner)
        return [np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)]


class PlainSampler(Sampler):
    """The chain and its observables."""

    def __init__(self, model: Model, scheme: Scheme, precision: str) -> None:
        builder = ProgramBuilder(model)
        builder.add_observed(build_step(model, scheme, []))
        super().__init__(builder, precision)


class TwinSampler(Sampler):
    """Two chains in which the variables `shared` move alike, and the others on their own noise.

    The twins' difference holds only the motion that is left once those variables are given.
    """

    def __init__(
        self, model: Model, scheme: Scheme, precision: str, shared: Collection[int]
    ) -> None:
        builder = ProgramBuilder(model)
        step = build_step(model, scheme, [])
        kept = symbols_in(*(step.update[i] for i in shared))
        noises = (g for g in (*step.normals, *step.signs) if g not in kept)
        builder.add_observed(step)
        builder.add_observed(step, {g: sp.Symbol(f"twin_{g}", real=True) for g in noises})
        super().__init__(builder, precision)
