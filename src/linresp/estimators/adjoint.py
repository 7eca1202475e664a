"""The adjoint of the path-kernel estimator (Ni, arXiv:2507.21497): all forcings in one sweep.

The path-kernel estimate is linear in its tangent, whose recurrence is v′ = Φₓv − Φ_G·Kv + Φ_ε for
the step Φ and the move Kv of the normals G. Its transpose runs back along the same path:

    ν = Φₓᵀν′ + Kᵀ(S·G − Φ_Gᵀν′) + ∇θ,    where S sums the centred θ over the next window,

and the estimate is the average of ν′·Φ_ε. So the two have the same mean under any scheme, but here
each observable needs a sweep, and the forcings share it.
"""

from __future__ import annotations

import ctypes
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from linresp.engine import Kernel, Program, Records, Schedule, Variable
from linresp.engine.replay import ReplayKernel
from linresp.estimators.chains import ProgramBuilder, alike, push_symbols
from linresp.estimators.moments import TINY, Array
from linresp.estimators.path_kernel import PathKernel, noise_shifts, squared_size
from linresp.estimators.sampler import Timeline
from linresp.expressions.adjoint import pullback
from linresp.expressions.arrays import like, size_of
from linresp.expressions.differential import substitution
from linresp.methods import Scheme, Step
from linresp.model import Model
from linresp.model.graph import moved_by, surroundings
from linresp.model.quantities import consecutive

#: A covector is dropped once it has fallen to this share of its size, which spares its sweep.
_FORGOTTEN = 1e-9


@dataclass(frozen=True)
class _Sweeps(Schedule):
    """A schedule whose lags count steps, with the steps at which θ counts, and counts as late."""

    burn_in: int = 0
    late: int = 0


@dataclass
class _Sweep:
    """One covector on its way back. It answers for one row of θ, from `first` to `last`."""

    row: int
    window: int
    first: int
    last: int
    totals: Array
    covector: Array | float = 0.0
    size: Array | float = 0.0

    def is_idle(self, steps: range) -> bool:
        """Whether it is yet to begin at these steps, or has ended and died out."""
        has_ended = steps.stop < self.first - self.window and not np.any(self.covector)
        return has_ended or self.last <= steps.start

    def mark(self, marks: Array, steps: range, ahead: Array) -> None:
        """Write, for each of the steps, S and then whether each row of θ counts."""
        now = np.arange(steps.start, steps.stop)
        edges = np.clip([now + 1, now + 1 + self.window], self.first, self.last) - steps.start
        near, far = ahead[np.minimum(edges, len(ahead) - 1), self.row]
        marks[:, 0], marks[:, 1:] = far - near, 0
        marks[(self.first <= now) & (now < self.last), 1 + self.row] = 1

    def go_on_from(self, covector: Array) -> None:
        """Keep the covector unless it has died out. Each entry has its own units, and so size."""
        self.size = np.maximum(self.size, np.abs(covector))
        self.covector = covector * np.any(np.abs(covector) > _FORGOTTEN * self.size, axis=0)


def _backward_program(model: Model, step: Step) -> Program:
    """The recurrence of ν. Its sums are the squares of ν and of its source, then the responses."""
    pushes, directions = push_symbols(model), model.directions
    # A table's direction serves as its push, so that each entry gets a derivative.
    varied = [directions.get(forcing, push) for forcing, push in pushes.items()]
    offsets = {model.variations[forcing].parameter: sp.S.Zero for forcing in directions}
    along = substitution(offsets | {pushes[forcing]: sp.S.One for forcing in directions})
    at_rest = substitution(dict.fromkeys(varied, sp.S.Zero))
    # No tangent reaches the surroundings, and there a covector might grow without bound.
    still = surroundings(model) - moved_by(model, *model.forcings)
    moved = [i for i in model.index.values() if i not in still]
    tangent, covector = alike("tangent", model), alike("covector", model)
    shifts = noise_shifts(model, tangent)
    weights = [like(f, f"counted{k}") for k, f in enumerate(model.observables.values())]
    future = sp.Symbol("future", real=True)

    seeds = [(along(step.update[i]), covector[i]) for i in moved]
    for (label, function), weight in zip(model.observables.items(), weights, strict=True):
        direct = (pushes[f] * v.direct.get(label, 0) for f, v in model.variations.items())
        seeds.append((along(function + sp.Add(*direct)), weight))
    slopes = pullback(seeds, [*(model.state[i] for i in moved), *shifts, *varied])
    slopes = {symbol: at_rest(slope) for symbol, slope in slopes.items()}
    damped = [(at_rest(along(shift)), future * g - slopes[g]) for g, shift in shifts.items()]
    damping = pullback(damped, tangent)
    updates = [slopes[model.state[i]] + damping[tangent[i]] for i in moved]
    sources = map(substitution(dict.fromkeys(covector, sp.S.Zero)), updates)
    own = [covector[i] for i in moved]
    squares = [squared_size(model, zip(moved, v, strict=True)) for v in (own, sources)]
    starts = [like(v, f"start{k}") for k, v in enumerate(own)]
    return Program(
        variables=tuple(map(Variable, own, updates, starts)),
        sums=(*squares, *(slopes[symbol] for symbol in varied)),
        inputs=tuple(starts),
        streams=(*model.state, *step.normals, *step.signs, future, *weights),
        regroups=model.regroups,
    )


class _TwoWayKernel(ReplayKernel):
    """The chain, and sweeps back along it where the schedule asks for them.

    The products of its records are then the responses' late parts, and their totals at each
    window, each as (row, column, trajectory). Its last sums say how much ν is amplified.
    """

    def __init__(self, forward: Program, backward: Program, model: Model, precision: str) -> None:
        super().__init__(forward, precision, model.parameter_values)
        self.backward = Kernel(backward, precision)
        self._dimension, self._rows = model.dimension, len(model.observable_names)
        # A derivative that is 0 has lost its table's shape.
        places = consecutive(map(size_of, backward.sums[2:]), 2)
        pairs = zip(places, model.forcing_columns.values(), strict=True)
        self._columns = np.concatenate([np.broadcast_to(own, len(all_)) for own, all_ in pairs])

    def constants(self, values: Mapping[sp.Symbol, Any]) -> Array:
        return np.concatenate([super().constants(values), self.backward.constants(values)])

    def fields(self, schedule: Schedule) -> int:
        steps = min(self.segment, schedule.records[-1]) if isinstance(schedule, _Sweeps) else 0
        return super().fields(schedule) * (1 + steps // len(schedule.records))

    def _taped(self, path: Records) -> tuple[Array, Array]:
        """The inputs of a sweep along the path, and a view of the streams that it must mark."""
        program, (records, _, count) = self.backward.program, path.states.shape
        given = np.empty((program.size + (records - 1) * size_of(*program.streams), count))
        tape = given[program.size :].reshape(records - 1, -1, count)[::-1]
        states, noise, marks = np.split(tape, [self._dimension, -self._rows - 1], axis=1)
        states[:], noise[:] = path.states[:-1, : self._dimension], path.states[1:, self.noise_rows]
        return given, marks

    def run(
        self,
        constants: Array,
        schedule: Schedule,
        key: tuple[int, int],
        trajectories: range,
        stop: ctypes.c_int64 | None = None,
        inputs: Array | None = None,
    ) -> Records:
        if not isinstance(schedule, _Sweeps):
            return super().run(constants, schedule, key, trajectories, stop, inputs)
        total, count, backward = schedule.records[-1], len(trajectories), self.backward
        own = constants[size_of(*self.source.constants) :]
        # The late part is wanted at the first window only, whose sweep is therefore cut in two.
        window, *others = schedule.lags
        spans = [(window, schedule.late, total), (window, schedule.burn_in, schedule.late)]
        spans += [(other, schedule.burn_in, total) for other in others]
        totals = np.zeros((len(spans), self._rows, size_of(*backward.program.sums), count))
        sweeps = [_Sweep(row, *spans[k], totals[k, row]) for k, row in np.ndindex(totals.shape[:2])]
        states, sums = {}, {}
        # The sums up to each step from the segment's first on, as far as a window reaches.
        ahead = np.zeros((1, size_of(*self.program.sums), count))
        for first, path in self.backwards(constants, schedule, key, trajectories, stop, inputs):
            if stop and stop.value:
                return path
            steps = range(first, first + len(path.sums) - 1)
            earlier = path.sums[:-1] + (ahead[0] - path.sums[-1])
            ahead = np.concatenate([earlier, ahead[: max(schedule.lags) + 1]])
            for n in schedule.records:
                if first <= n <= steps.stop:
                    states[n], sums[n] = path.states[n - first].copy(), ahead[n - first].copy()
            given, marks = self._taped(path)
            for sweep in sweeps:
                if not sweep.is_idle(steps):
                    sweep.mark(marks, steps, ahead)
                    given[: backward.program.size] = sweep.covector
                    swept = backward.run(
                        own, Schedule((len(steps),)), key, trajectories, stop, given
                    )
                    sweep.totals += swept.sums[0]
                    sweep.go_on_from(swept.states[0])
        totals[1] += totals[0]
        amplified = totals[1, :, 0] / (totals[1, :, 1] + TINY)
        recorded = [
            np.vstack([sums[n] - sums[0], amplified * (n == total)]) for n in schedule.records
        ]
        kept = np.array([states[n] for n in schedule.records])
        return Records(kept, np.array(recorded), totals[:, :, self._columns])


class Adjoint(PathKernel):
    """The adjoint path-kernel estimator: a path, and a sweep back along it for each observable."""

    name = "adjoint"
    takes_tables = True
    has_cheap_windows = False
    _unit_power = 2

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        self._backward = _backward_program(builder.model, self.add_path(builder, scheme))
        self.tangents = slice(-len(builder.model.observable_names), None)

    def compiled(self, program: Program) -> Kernel:
        return _TwoWayKernel(program, self._backward, self.model, self.precision)

    @classmethod
    def paths(cls, model: Model) -> float:
        # The path is run twice, and a sweep costs about three.
        return 2 + 3 * len(model.observable_names)

    @classmethod
    def suits(cls, model: Model) -> bool:
        return cls.paths(model) < PathKernel.paths(model)

    @property
    def operations(self) -> float:
        assert isinstance(self.kernel, _TwoWayKernel)
        sweeps = self.shape[0] * (2 if self.uses_window else 1)
        return 2 * super().operations + sweeps * self.kernel.backward.source.operations

    def schedule(self, timeline: Timeline, spans: Sequence[int]) -> Schedule:
        lags = tuple(w * timeline.block for w in spans) if self.uses_window else (0,)
        return _Sweeps(timeline.records(), lags=lags, burn_in=timeline.burn_in, late=timeline.late)

    def totals(self, records: Records, begin: int) -> Array:
        return np.moveaxis(records.products[1:], 0, -2)

    def late_totals(self, records: Records, begin: int) -> Array:
        return records.products[0]
