"""Ni's path-kernel estimator (arXiv:2503.00718): a damped tangent, and a weight that pays for it.

The tangent v is the derivative in ε of the perturbed model's own step, taken while the normals
move from G to G − εs. The weight Σ s·G undoes that move exactly. So for any s the estimate is the
derivative of the scheme's averages, and has the scheme's order. With s = √h u and σu ≈ αv, the move
damps the tangent at the rate α.
"""

from __future__ import annotations

import contextlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import sympy as sp

from linresp.engine import Variable
from linresp.errors import InputError
from linresp.estimators.chains import ProgramBuilder, alike, push_symbols
from linresp.estimators.interface import (
    Conditions,
    FinishedRun,
    Option,
    T,
    Untrusted,
    parse_not_negative,
    rounded_up,
    two_digits,
)
from linresp.estimators.moments import TANGENT_LIMIT, TINY, Array
from linresp.estimators.sampler import Divergence
from linresp.estimators.scales import moving_spreads
from linresp.estimators.windowed import ProductEstimator
from linresp.expressions.algebra import choose, compare
from linresp.expressions.arrays import dot, shape_of
from linresp.expressions.differential import differential, substitution
from linresp.expressions.numeric import split_rows
from linresp.methods import ROOT_STEP, Scheme, Step, build_step
from linresp.methods.calculus import covariance, entrywise_slope
from linresp.methods.rates import rates_at
from linresp.methods.step import normals
from linresp.model import Model
from linresp.model.graph import variables_in
from linresp.properties import vanishing
from linresp.result import Check
from linresp.transforms.perturbation import perturbed

#: The most that αh may be for a pilot's choice. At 1 the tangent is wiped out in one step.
_STRONGEST = 0.5
#: The search divides α by this each time, down to this share of the relaxation rate.
_FACTOR, _WEAKEST = 3, 0.3
#: It ends at a trial that would take this many times as long as the best.
_HOPELESS = 3
#: A choice must pass the run's own check by this factor.
_MARGIN = 4
#: After a failed check, the next plan takes this many times the damping, and a remedy this many.
_RETRY_FACTOR, _REMEDY_FACTOR = 2.5, 4
#: At this multiple of the drift's fastest rate, the tangent shrinks everywhere.
_CONTRACTING = 1.5
_DAMPING = sp.Symbol("damping", nonnegative=True)


def _require_continuity(model: Model, name: str) -> None:
    model.require_derivatives(f"the {name} estimator")
    if model.bouncing:
        raise InputError(
            f"The {name} estimator differentiates the path, and would miss the jump of a "
            "momentum at a wall; use --estimator finite-difference."
        )
    parts = {
        "the drift": model.drift,
        "the diffusion": model.noise_entries,
        **{f"observable {label!r}": [f] for label, f in model.observables.items()},
    }
    for what, expressions in parts.items():
        if not all(map(model.is_continuous, expressions)):
            raise InputError(
                f"The {name} estimator differentiates {what}, and would miss its jump; "
                "use --estimator finite-difference."
            )


def _units(model: Model) -> tuple[sp.Symbol, ...]:
    """The symbols that make the squares of a tangent's entries comparable."""
    return alike("tangent_unit", model)


def squared_size(model: Model, entries: Iterable[tuple[int, sp.Expr]]) -> sp.Expr:
    """The sum of the squares of a tangent's entries, given with their places in the state."""
    return sp.Add(*(dot(_units(model)[i], entry**2, model.shapes[i]) for i, entry in entries))


def noise_shifts(model: Model, tangent: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """The move s of each normal. It acts where there is noise, and on a momentum's position."""

    def may_divide_by(expression: sp.Expr) -> bool:
        # Any u gives the right mean, so in doubt there is none.
        return vanishing.vanishes(model.domain, expression).is_no

    if model.shared_noises:
        return {}
    rows = enumerate(model.noise_rows)
    aims = {i: tangent[i] for i, row in rows if any(map(may_divide_by, row.values()))}
    for j, drift in enumerate(model.drift):
        held = set() if model.noise_rows[j] else variables_in(model, drift)
        if len(held) == 1 and (i := held.pop()) in aims and model.shapes[i] == model.shapes[j]:
            slope = entrywise_slope(drift, model.state[i])
            if slope is not None and not model.depends_on_state(slope) and may_divide_by(slope):
                # The pair is then damped critically.
                aims[i] += _DAMPING / (4 * slope) * tangent[j]
    feedback: dict[sp.Symbol, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for i, aim in aims.items():
        for k, entry in model.noise_rows[i].items():
            inverse = entry / covariance(model, i, i)
            if shape_of(entry):
                # Some entries of an array may be without noise.
                inverse = choose(compare(entry, "!=", sp.S.Zero), inverse, sp.S.Zero)
            feedback[normals(model)[k]] += _DAMPING * inverse * aim
    return {g: ROOT_STEP * u for g, u in feedback.items()}


def _dampings(conditions: Conditions) -> Iterator[float]:
    """The dampings to try: the most that the step allows, down to a weak one, and then none."""
    damping = _STRONGEST / conditions.step
    weakest = max(conditions.least_setting, _WEAKEST / conditions.relaxation_time)
    yield two_digits(damping)
    while (damping := damping / _FACTOR) >= weakest:
        yield two_digits(damping)
    if not conditions.least_setting:
        yield 0.0


class PathKernel(ProductEstimator):
    """The path-kernel estimator: a path, and a tangent for each forcing, damped at the rate α."""

    name = "path-kernel"
    options = (Option("damping", parse_not_negative, with_tolerance=True),)
    is_pathwise = True
    needs_trials = True
    # θ itself, and its slope along a tangent, which costs somewhat more.
    evaluations = 2.5

    #: The power of a variable's spread that is the unit of the tangent's square.
    _unit_power = -2

    def add_path(self, builder: ProgramBuilder, scheme: Scheme) -> Step:
        """Add the chain and θ's sums, and give the step of the model with its pushes."""
        model = builder.model
        _require_continuity(model, self.name)
        pushes = push_symbols(model)
        step = build_step(perturbed(model, pushes), scheme, [])
        at_rest = substitution(dict.fromkeys(pushes.values(), sp.S.Zero))
        builder.add_observed(replace(step, model=model, update=tuple(map(at_rest, step.update))))
        builder.constants |= {_DAMPING: 0.0} | split_rows(_units(model), np.ones(model.dimension))
        return step

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        model, step = builder.model, self.add_path(builder, scheme)
        pushes = push_symbols(model).values()
        at_rest = substitution(dict.fromkeys(pushes, sp.S.Zero))
        increments, changes, squares = [], [], []
        for j, push in enumerate(pushes):
            tangent = alike(f"tangent{j}_", model)
            shifts = noise_shifts(model, tangent)
            moves = dict(zip(model.state, tangent, strict=True)) | {push: sp.S.One}
            change = differential(moves | {g: -shift for g, shift in shifts.items()})
            for v, update in zip(tangent, step.update, strict=True):
                builder.variables.append(Variable(v, at_rest(change(update)), sp.S.Zero))
            increments.append(sp.Add(*(dot(shift, g, shape_of(g)) for g, shift in shifts.items())))
            changes.append(change)
            squares.append(squared_size(model, enumerate(tangent)))
        self.tangents = builder.add_sums(squares)
        slopes = [change(f) for f in model.observables.values() for change in changes]
        self.add_products(builder, increments, slopes)

    @property
    def damping(self) -> float:
        """The rate α at which the tangents are damped."""
        return self.extra_values[_DAMPING]

    def damped_by(self, damping: float, spreads: Array) -> Self:
        """A copy at another α. The tangent is measured against the variables' spreads."""
        # Below this spread the unit could overflow.
        sizes = [spread**self._unit_power if spread > 1e-100 else 0.0 for spread in spreads]
        return self.with_values({_DAMPING: damping} | split_rows(_units(self.model), sizes))

    @property
    def uses_window(self) -> bool:
        return self.damping > 0

    def settings(self) -> dict[str, Any]:
        return {"damping": self.damping}

    @classmethod
    def largest_step(cls, options: Mapping[str, float]) -> float:
        damping = options.get("damping")
        return two_digits(_STRONGEST / damping) if damping else np.inf

    @classmethod
    def require_step(cls, step: float, options: Mapping[str, float]) -> None:
        if (damping := options.get("damping", 0)) * step > 1:
            raise InputError(
                f"--damping {damping:g} is too strong for the step {step:g}; "
                f"use --damping {_STRONGEST / step:.2g}."
            )

    @classmethod
    def require(cls, conditions: Conditions) -> None:
        if conditions.is_constrained:
            raise InputError(
                f"The {cls.name} estimator cannot follow a path near a pole, or on a constraint; "
                "use --estimator finite-difference."
            )

    def preset(self, conditions: Conditions) -> Self:
        damping = conditions.options.get("damping", _STRONGEST / conditions.step)
        return self.damped_by(damping, moving_spreads(self.model, conditions.states))

    def tuned(self, conditions: Conditions, trial: Callable[[Self], T]) -> T:
        """The fastest trial that can be trusted. A damping that the user gave is just tried.

        Too little gives a wrong value with a small variance, so the variance alone must never
        choose. The search comes down from the strongest, and ends at the first that is in doubt.
        """
        if "damping" in conditions.options:
            return trial(self.preset(conditions))
        trusted: list[T] = []
        spreads = moving_spreads(self.model, conditions.states)
        # Variables that share a noise are damped together, so a strong damping may overshoot.
        sharing = max(Counter(itertools.chain(*self.model.noise_rows)).values(), default=1)

        def seconds(one: T) -> float:
            """The time to one goal for all, since noise loosens a trial's own relative goal."""
            allowed = np.min([other.allowed for other in trusted], axis=0)
            return one.seconds_with(one.noise * (one.allowed / allowed) ** 2)

        for damping in _dampings(conditions):
            is_light = False
            with contextlib.suppress(Divergence):
                tried = trial(self.damped_by(damping, spreads))
                is_light = tried.tally.estimates.tangent_scatter <= TANGENT_LIMIT / _MARGIN
            if is_light and all(map(tried.agrees_with, trusted)):
                trusted.append(tried)
                if seconds(tried) > _HOPELESS * min(map(seconds, trusted)):
                    break
            elif trusted or damping * conditions.step * sharing <= 2 * _STRONGEST:
                break
        if not trusted:
            raise Untrusted(
                "At every damping a few rare paths carry the tangent, because the noise does not "
                "reach where paths part; use --estimator finite-difference."
            )
        return min(trusted, key=seconds)

    def checks(self, run: FinishedRun) -> Iterator[Check]:
        """How unevenly the trajectories share the tangent."""
        fastest = rates_at(run.model, run.model.drift, run.tally.ends).max()
        enough = rounded_up(max(_REMEDY_FACTOR * self.damping, _CONTRACTING * fastest) + TINY)
        enough = min(enough, _STRONGEST / run.timeline.step)
        limits = {}
        if run.memory and "damping" not in run.options:
            limits = {"setting": _RETRY_FACTOR * self.damping + _WEAKEST / run.memory}
        yield Check(
            "damping",
            run.tally.estimates.tangent_scatter,
            TANGENT_LIMIT,
            f"At the damping {self.damping:g} a few rare paths carry the tangent, so the value may "
            "be far off although its error bar is small",
            f"use --damping {enough:.2g}"
            if enough > 2 * self.damping
            else "use --estimator finite-difference",
            limits=limits,
            ends_sampling=True,
        )
