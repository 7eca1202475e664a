"""Growing the basis of the control variates while that saves time.

A fit on stored states is cheap, and predicts the variance roughly. Only a basis that promises to
pay for its kernel is compiled, and only its own trial can make it the choice.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from linresp.controls.bases import Bases, is_settled
from linresp.controls.family import Family, Formulas
from linresp.controls.fit import Fit, fit_controls
from linresp.estimators.moments import Array
from linresp.estimators.sampler import Divergence
from linresp.estimators.steady import SteadySampler
from linresp.progress import enter_stage
from linresp.tuning.costs import build_seconds, fit_seconds, operations
from linresp.tuning.pilots import Pilots
from linresp.tuning.scene import Scene
from linresp.tuning.subject import steady_sampler
from linresp.tuning.trial import Trial, trial_seconds

#: A fit may take this share of the predicted time: less while none has helped, and more after.
_DOUBTFUL_SHARE, _HOPEFUL_SHARE = 0.03, 0.25
#: The step's bias differs with the controls, by up to about this share of the response.
_BIAS_SLACK = 0.2


def controlled_sampler(sampler: SteadySampler, fit: Fit) -> SteadySampler:
    """The same estimator, with the same settings, on the model with these controls."""
    arguments = (fit.controlled(), sampler.scheme, sampler.weight, sampler.precision)
    built = steady_sampler(sampler.estimator, *arguments).with_values(sampler.extra_values)
    return built.started(replace(sampler.start, centre=fit.residuals.mean(axis=1)))


def rounding_floor(fit: Fit, sizes: Array) -> Array:
    """What rounding of the fitted coefficients may do to each response."""
    return 4 * (fit.rounding[0] * sizes + fit.rounding[1])


def _asymptotic_variance(scene: Scene, values: Array) -> Array:
    """Roughly, at the held-out states. What their spacing cannot resolve counts as brief."""
    relaxation = scene.relaxation
    length, spacing = relaxation.states.shape[-1], relaxation.spacing
    means = values.reshape(*values.shape[:-1], -1, length).mean(axis=-1)
    variance = values.var(axis=-1)
    slow = np.maximum(length * means.var(axis=-1) - 1.25 * variance, 0) * spacing
    return slow + 1.25 * math.sqrt(scene.step * spacing) * variance


@dataclass
class Growth:
    """The best trial so far, the fit behind it, and a better fit that has not been tried yet."""

    plain: Trial
    pilots: Pilots
    best: Trial
    fit: Fit | None = None
    _promising: tuple[float, Fit] | None = None

    @property
    def _seconds(self) -> float:
        return min(self._promising[0] if self._promising else math.inf, self.best.seconds)

    def _cost(self, fit: Fit) -> float:
        copies = {"path-kernel": 2.5, "finite-difference": 2}.get(self.plain.sampler.estimator, 1)
        return operations(self.plain.sampler) + copies * fit.operations

    def _predicted(self, fit: Fit) -> float:
        """The time to the answer with that fit, from now."""
        scene, cost = self.plain.scene, self._cost(fit)
        visited = scene.relaxation.visited
        held_out = visited[:, visited.shape[1] // 2 :]
        observed = scene.model.evaluate(list(scene.model.observables.values()), held_out)
        before, after = (_asymptotic_variance(scene, rows) for rows in (observed, fit.residuals))
        share = np.divide(after, before, out=np.ones_like(after), where=before > 0)
        noise = self.plain.noise * share[:, None] + _asymptotic_variance(scene, fit.averaged)
        setting_up = build_seconds(cost) + trial_seconds(scene, cost)
        return setting_up + self.plain.seconds_with(noise, cost)

    def _try_promising(self) -> None:
        if self._promising is None:
            return
        (_, fit), self._promising, scene = self._promising, None, self.plain.scene
        sampler = controlled_sampler(self.plain.sampler, fit)
        try:
            trial = Trial.of(scene, sampler, self.pilots, rounding_floor(fit, scene.sizes))
        except Divergence:
            return
        is_precise = np.all(trial.rounding <= np.maximum(trial.allowed / 10, self.plain.rounding))
        if (
            trial.seconds < self.best.seconds
            and is_precise
            and trial.agrees_with(self.plain, _BIAS_SLACK)
        ):
            self.best = self.pilots.latest = trial
            self.fit = fit

    def _affords(self, seconds: float) -> bool:
        share = _HOPEFUL_SHARE if self._promising or self.fit else _DOUBTFUL_SHARE
        return seconds <= share * min(self._seconds, self.pilots.runner.time_left)

    def along(self, families: Iterable[Family], beside: Sequence[Family]) -> None:
        """Try larger and larger families, each together with those `beside` it."""
        scene = self.plain.scene
        states, fast_share = scene.relaxation.visited, scene.step / scene.relaxation.time
        for family in families:
            basis = [*beside, family]
            seconds = fit_seconds(sum(map(len, basis)), states.shape[1], len(scene.model.forcings))
            if not self._affords(seconds):
                self._try_promising()
                if not self._affords(seconds):
                    break
            enter_stage(f"fitting {sum(map(len, basis))} control variates")
            with np.errstate(all="ignore"):
                fit = fit_controls(scene.model, basis, states, min(1.0, fast_share))
                predicted = self._predicted(fit)
            if predicted < 0.8 * self._seconds:
                self._promising = predicted, fit
            # Deriving the next family is itself work, of about the size of this one's kernel.
            if isinstance(family, Formulas) and not self._affords(
                2 * build_seconds(self._cost(fit))
            ):
                break
            if self._cost(fit) > 50 * operations(self.plain.sampler):
                break


def with_controls(plain: Trial, pilots: Pilots) -> tuple[Trial, Fit | None]:
    """The trial itself, or a faster one with control variates, and their fit."""
    scene, growth = plain.scene, Growth(plain, pilots, plain)
    if plain.seconds < 2 * build_seconds(operations(plain.sampler)):
        return plain, None
    states = scene.relaxation.states
    confined = is_settled(states) | np.array([period is not None for period in scene.model.periods])
    if scene.survey is not None and scene.survey.strays is not None:
        confined &= ~scene.survey.strays
    bases = Bases(scene.model, states, confined)
    own = bases.admitted(scene.model.controls)
    given: list[Family] = [Formulas(scene.model, own)] if own else []
    growth.along(given, [])
    growth.along(bases.polynomials(), given)
    if growth._affords(build_seconds(operations(plain.sampler)) / 4):
        growth.along(bases.terms(), given)
    growth._try_promising()
    return growth.best, growth.fit
