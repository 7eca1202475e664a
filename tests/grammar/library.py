"""The library's reading of a model, in the reader's shapes. Only this file uses its internals."""

import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import sympy as sp

import linresp
from linresp.engine import Schedule
from linresp.engine.totals import evaluate
from linresp.estimators.chains import ProgramBuilder, Start
from linresp.estimators.sampler import Sampler
from linresp.expressions.arrays import size_of
from linresp.expressions.numeric import split_rows
from linresp.methods import build_step
from linresp.methods.step import normals


def load(text):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", linresp.AccuracyWarning)
        path = Path(folder) / "drawn.yaml"
        path.write_text(text, encoding="utf-8")
        return linresp.load_model(path)


def message(error):
    """Without the path of the file that `load` wrote."""
    return str(error).rpartition("drawn.yaml: ")[2]


def described(error):
    if isinstance(error, linresp.InputError):
        return f"refused: {message(error)}"
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"crashed: {type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {error}"


def estimate(model, **settings):
    """On one thread, and with pilots that do not wait long for a model that never relaxes."""
    with mock.patch("linresp.runs.fixed._LEAST_STEPS", 2**7):
        return linresp.estimate(model, threads=1, **settings)


class Built:
    """A `linresp.Model`, with the methods of `Reader`."""

    def __init__(self, model):
        self.model, self.names = model, list(model.state_names)

    def _matrix(self, rows, points):
        model, (d, count) = self.model, points.shape
        rows = rows or [{}] * len(model.state)
        if model.shared_noises:
            m, kicks = model.noise_dimension, [row.get(0, sp.S.Zero) for row in rows]
            values = split_rows(model.state, np.repeat(points, m, axis=1))
            values |= split_rows(model.shared_noises, np.tile(np.eye(m), count))
            found = evaluate(kicks, {**model.parameter_values, **values}, (count * m,))
            return model.spread(kicks, found).reshape(d, count, m).transpose(0, 2, 1)
        if model.has_arrays:
            diagonal = [row.get(k, sp.S.Zero) for k, row in enumerate(rows)]
            return np.eye(d)[:, :, None] * model.evaluate_field(diagonal, points)
        entries = [row.get(k, sp.S.Zero) for row in rows for k in range(model.noise_dimension)]
        return model.evaluate(entries, points).reshape(d, -1, count)

    def drift(self, points):
        return self.model.evaluate_field(self.model.drift, points)

    def sigma(self, points):
        return self._matrix(self.model.noise_rows, points)

    def observables(self, points):
        return self.model.observe(points)

    def observable_names(self):
        return list(self.model.observable_names)

    def force(self, forcing, points):
        return self.model.evaluate_field(self.model.forcings[forcing], points)

    def sigma_change(self, forcing, points):
        return self._matrix(self.model.variations[forcing].noise, points)

    def direct(self, forcing, points):
        model, direct = self.model, self.model.variations[forcing].direct
        blocks = [
            np.broadcast_to(
                model.evaluate([direct.get(label, sp.S.Zero)], points),
                (size_of(function), points.shape[1]),
            )
            for label, function in model.observables.items()
        ]
        return np.concatenate(blocks)

    def periods(self):
        return np.array([period or 0.0 for period in self.model.periods])

    def start(self):
        return None if self.model.initial is None else np.array(self.model.initial)

    def limits(self, forcing=None, push=0.0):
        return (self.model.moved(forcing, push) if forcing else self.model).limits

    def girsanov_field(self, forcing, points):
        """U with σU = F, as (noise, point)."""
        model = self.model
        field = model.solve_noise(model.forcings[forcing], f"forcing {forcing!r}")
        return (model.evaluate_field if model.has_arrays else model.evaluate)(field, points)


class Stepper:
    """A scheme's compiled kernel. Its `built` is the model that it took, perhaps written out."""

    def __init__(self, model, scheme):
        step = build_step(model, scheme, [])
        self.built, builder = Built(step.model), ProgramBuilder(step.model)
        builder.add_chain(step)
        builder.add_sums(builder.observables)
        self._columns = normals(step.model)
        self._drawn = {g: builder.add_sums([g]) for g in step.normals}
        self._sampler = Sampler(builder, "double")

    def __call__(self, points, step):
        """One step from each point: the ends, θ at the points, and the normals of σ's columns."""
        model, kernel, count = self.built.model, self._sampler.kernel, points.shape[1]
        zeros, centre = np.zeros(len(points)), np.zeros(len(model.observable_names))
        values = {**self._sampler.values(step), **Start(zeros, zeros, centre).constants(model)}
        constants = kernel.constants(values)
        records = kernel.run(constants, Schedule((1,)), (1, 2), range(count), inputs=points)
        sums = records.sums[0]
        # A normal that is not drawn must not matter, so any value will do for it.
        noise = [
            sums[self._drawn[g]] if g in self._drawn else np.ones((size_of(g), count))
            for g in self._columns
        ]
        return records.states[0, : len(points)], sums[: len(centre)], np.concatenate(noise)
