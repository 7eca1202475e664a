"""What the pilots, the runs and the checks ask of an estimator."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from linresp.engine import OutOfTime, Records, Runner, Schedule
from linresp.errors import InputError, RunError
from linresp.estimators.chains import ProgramBuilder, highest
from linresp.estimators.moments import Array, Batches, Estimates, Moments, Readings
from linresp.estimators.sampler import KEPT_STATES, Sampler, Tally, Timeline, sums_since
from linresp.estimators.scales import natural_pushes
from linresp.inputs import parse_number
from linresp.methods import Scheme, find_scheme
from linresp.model import Model
from linresp.result import Check


def rounded_up(value: float) -> float:
    """The next number with two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    # The margin keeps a number that has two digits already from going up by its rounding.
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


def two_digits(value: float) -> float:
    """The nearest number with two significant digits, as a setting is reported."""
    return float(f"{value:.2g}")


def more_time(runner: Runner, factor: float = 4) -> str:
    """The remedy for a run that its time limit cut short. Like any retry, it grows fourfold."""
    return f"use --max-seconds {rounded_up(factor * runner.time_limit):g}"


def parse_not_negative(value: Any, flag: str) -> float:
    """Read an option whose value may be 0 or more."""
    if (number := parse_number(value, flag)) < 0:
        raise InputError(f"{flag} must not be negative, but is {number:g}.")
    return number


@dataclass(frozen=True)
class FinishedRun:
    """What was sampled, and how.

    Attributes:
        model: as the user meant it. The estimator's own may carry control variates.
        options: the estimator's options that the user gave.
        memory: the relaxation time that a pilot found, or infinity if it found no end.
        tolerance: the error allowed in each response, if pilots chose the settings.
    """

    model: Model
    estimator: Estimator
    runner: Runner
    seed: int
    timeline: Timeline
    tally: Tally[Any]
    estimates: Estimates
    options: Collection[str] = ()
    memory: float | None = None
    tolerance: Array | None = None

    @property
    def is_planned(self) -> bool:
        """Whether the settings are the pilots', and not the user's."""
        return self.tolerance is not None

    def use(self, **options: float) -> str:
        """The remedy that gives these options. Pilots would have tried them, given time."""
        if self.is_planned:
            return "" if self.runner.has_time_to_retry else more_time(self.runner)
        words = (f"--{name.replace('_', '-')} {value:g}" for name, value in options.items())
        return " ".join(["use", *words])

    def out_of_time(self, name: str, what: str) -> Check:
        """The failure of a check that could not be made."""
        return Check(name, np.inf, 1, f"The time ran out before {what}", more_time(self.runner))


@dataclass(frozen=True)
class Option:
    """A number that only one estimator takes. `read` gets the value as given, and its flag.

    With a tolerance the pilots choose it, so it is refused there unless `with_tolerance`.
    """

    name: str
    read: Callable[[Any, str], float]
    with_tolerance: bool = False


class Estimator(Sampler):
    """A way to estimate the responses, compiled for one model and scheme.

    Attributes:
        name: as in `--estimator`.
        options: its own.
        takes_weight: whether it is built on one of the scheme's weights.
        takes_window: whether it correlates θ with a window of the past.
        takes_tables: whether it gives all the entries of a table from the forcing's direction.
        has_push: whether it takes a finite push, whose bias is of order 2.
        is_pathwise: whether it compares nearby paths. Their difference must build up during the
            burn-in and may blow up, so the first pilots run a plain chain instead.
        curve: the setting against which its result can be plotted, if there is one.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]] = ()
    takes_weight: ClassVar[bool] = False
    takes_window: ClassVar[bool] = False
    takes_tables: ClassVar[bool] = False
    has_push: ClassVar[bool] = False
    is_pathwise: ClassVar[bool] = False
    curve: ClassVar[str | None] = None

    def __init__(
        self,
        model: Model,
        scheme: str | Scheme,
        weight: str | None = None,
        precision: str = "double",
    ) -> None:
        if model.directions and not self.takes_tables:
            raise InputError(f"The {self.name} estimator takes a table only entry by entry.")
        scheme = find_scheme(scheme)
        self.weight = weight or scheme.weights[0] if self.takes_weight else None
        builder = ProgramBuilder(model)
        self.assemble(builder, scheme)
        super().__init__(builder, precision)

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        """Add the chains and the sums, θ's first. An InputError says why it does not apply."""
        raise NotImplementedError

    @classmethod
    def model_for(cls, model: Model) -> Model:
        """The model in the form that this estimator needs."""
        return model

    @classmethod
    def largest_step(cls, options: Mapping[str, float]) -> float:
        """The step that a pilot may choose at most, given the user's options."""
        return np.inf

    @classmethod
    def require_step(cls, step: float, options: Mapping[str, float]) -> None:
        """Refuse a user's step that does not go with the options."""

    def settings(self) -> dict[str, Any]:
        """What a result reports about this estimator's own setting."""
        return {}

    def checks(self, run: FinishedRun) -> Iterable[Check]:
        """The checks that concern this estimator alone."""
        return ()

    def schedule(self, timeline: Timeline, spans: Sequence[int]) -> Schedule:
        """When the kernel records."""
        return Schedule(timeline.records())

    def read(self, records: Records, timeline: Timeline, spans: Sequence[int]) -> Any:
        """The estimator's own moments of some trajectories, which can `merge` with others."""
        raise NotImplementedError

    def sample(
        self,
        runner: Runner,
        timeline: Timeline,
        key: tuple[int, int],
        samples: int | range,
        spans: Sequence[int] = (0,),
        coarse: Timeline | None = None,
    ) -> Tally[Any]:
        """Run the trajectories, or as many as the deadline allows, and merge their moments.

        There is an estimate for each of `spans`: windows in blocks, or horizons in steps.
        Given the timeline `coarse` at twice the step, the tally also has the `refinement`.
        """
        schedule = self.schedule(timeline, spans)
        begin, *rows = map(schedule.records.index, (timeline.burn_in, *timeline.quarters))
        lengths = np.maximum(np.diff(timeline.quarters), 1)[:, None, None]

        def tally(records: Records) -> Tally[Any]:
            parts = np.diff(records.sums[rows, : self.shape[0]], axis=0) / lengths
            quarters = Moments.of(parts.swapaxes(0, 1))
            averages = Moments.of(sums_since(records, begin)[self._averaged, None] / timeline.steps)
            states = records.states[rows[-2:], : self.model.dimension, :KEPT_STATES]
            peaks, refinement = highest(self.peaks(records)), None
            if other := records.coarse:
                # All that is read is linear in the sums, of which the other has half as many terms.
                gaps = records.sums - 2 * other.sums, records.products - 2 * other.products
                refinement = tally(Records(records.states[..., :0], *gaps))
            estimates = self.read(records, timeline, spans)
            return Tally(estimates, quarters, averages, states, peaks, refinement)

        trajectories = samples if isinstance(samples, range) else range(samples)
        other = self.schedule(coarse, spans) if coarse else None
        chunks = self.chunks(runner, timeline.step, schedule, key, trajectories, tally, other)
        if (first := next(chunks, None)) is None:
            raise OutOfTime(runner)
        return self.pooled(functools.reduce(Tally.merge, chunks, first))

    def pooled(self, *tallies: Tally[Any]) -> Tally[Any]:
        """Merge runs of this estimator."""
        return functools.reduce(Tally.merge, tallies)


@dataclass(frozen=True)
class Conditions:
    """What the pilots have found before an estimator's setting is chosen.

    Attributes:
        states: from the steady state, as (variable, state).
        options: those that the user gave.
        least_setting: the setting must be at least this, as a failed check has shown.
        is_large: whether the model has many variables, and trials are costly.
        is_constrained: whether the chain is held on a constraint, or off a pole.
    """

    model: Model
    step: float
    states: Array
    relaxation_time: float
    options: Mapping[str, float] = field(default_factory=dict)
    least_setting: float = 0.0
    is_large: bool = False
    is_constrained: bool = False

    @property
    def natural_pushes(self) -> Array:
        """The natural ε of each forcing. A large model is linear while each variable is."""
        return natural_pushes(self.model, self.states, self.relaxation_time, each=self.is_large)


class Prediction(Protocol):
    """A short run at one setting, and what it predicts."""

    @property
    def tally(self) -> Tally[Readings]: ...

    @property
    def estimates(self) -> Estimates:
        """The responses."""

    @property
    def allowed(self) -> Array:
        """The error that each response may have."""

    @property
    def noise(self) -> Array:
        """Each response's variance, times the total time simulated."""

    @property
    def seconds(self) -> float:
        """The time that the answer would take."""

    def seconds_with(self, noise: Array) -> float:
        """The time that the answer would take with another noise."""

    def agrees_with(self, other: Self) -> bool:
        """Whether both give the same responses, within their errors."""


T = TypeVar("T", bound=Prediction)


class Untrusted(RunError):
    """The search found no setting at which the estimator's error bar can be trusted."""


class SteadyEstimator(Estimator):
    """An estimator whose variance falls with the horizon, so that it can work to a tolerance.

    It keeps its setting in `extra_values`, which go with it to a model with control variates and
    into a stored plan.

    Attributes:
        is_automatic: whether `auto` may choose it.
        needs_trials: whether its setting is searched at fixed settings too.
        has_cheap_windows: whether a few more windows cost next to nothing.
        evaluations: about how often a step evaluates θ, and so the control variates.
        tangents: the place of the sums of a tangent's square, one for each forcing, if it has any.
    """

    is_automatic: ClassVar[bool] = True
    needs_trials: ClassVar[bool] = False
    has_cheap_windows: ClassVar[bool] = True
    evaluations: ClassVar[float] = 1
    tangents = slice(0)

    @classmethod
    def paths(cls, model: Model) -> float:
        """About how many steps of the plain chain one of its own costs."""
        return 1 + len(model.columns)

    @classmethod
    def suits(cls, model: Model) -> bool:
        """Whether `auto` should consider it."""
        return cls.is_automatic

    @classmethod
    def require(cls, conditions: Conditions) -> None:
        """Raise an InputError if what the pilots have found rules it out."""

    def preset(self, conditions: Conditions) -> Self:
        """A copy at a setting that is safe, if not the best, and needs no trial."""
        return self

    def at_fixed_settings(self, conditions: Conditions) -> Self:
        """A copy at the setting for a run whose sizes the user has chosen."""
        return self.preset(conditions)

    def tuned(self, conditions: Conditions, trial: Callable[[Self], T]) -> T:
        """The trial at the best setting. It may raise Untrusted."""
        return trial(self.preset(conditions))

    def with_push_halved(self, times: int) -> Self:
        """A copy with its push halved so many times, for the extrapolation to no push."""
        return self

    @property
    def uses_window(self) -> bool:
        """Whether any part of the estimate needs a window at the present setting."""
        return self.takes_window

    def effective_samples(self, readings: Readings, which: int, negligible: Array) -> float:
        """How many trajectories carry the variance, for the worst response where that matters."""
        matters = readings.windows.feature(which).stderr > negligible
        return float(readings.effective_count(which)[matters].min(initial=readings.windows.count))

    def totals(self, records: Records, begin: int) -> Array:
        """The sum of the estimate's terms from the record `begin` to the last.

        Its axes are (observable, forcing, window, trajectory). Without a window, that has length 1.
        """
        raise NotImplementedError

    def late_totals(self, records: Records, begin: int) -> Array:
        """The `totals` at the first window, from the record at which the late part begins."""
        return self.totals(records, begin)[:, :, 0]

    def read(self, records: Records, timeline: Timeline, spans: Sequence[int]) -> Readings:
        """The readings at each window."""
        edges = self.schedule(timeline, spans).records
        begin, later = map(edges.index, (timeline.burn_in, timeline.late))
        whole = self.totals(records, begin) / timeline.steps
        recent = self.late_totals(records, later) / (timeline.total - timeline.late)
        means = sums_since(records, begin) / timeline.steps
        shape = (*self.shape, len(spans), whole.shape[-1])
        whole, transient = np.broadcast_to(whole, shape), whole[:, :, 0] - recent
        readings = Readings.of(whole, transient, means[self.tangents])
        if not self.model.quantities.formulas:
            return readings
        rows = self.model.quantities.inputs
        averages = means[self._averaged][rows, None]
        more = np.stack(np.broadcast_arrays(transient[rows], averages), axis=2)
        return replace(readings, batches=Batches.of(np.concatenate([whole[rows], more], axis=2)))

    def pooled(self, *tallies: Tally[Readings]) -> Tally[Readings]:
        """Merge runs of this estimator, with the model's formulas at the pooled means."""
        tally = super().pooled(*tallies)
        readings = tally.estimates.with_formulas(self.model, self.start.centre)
        return replace(tally, estimates=readings)
