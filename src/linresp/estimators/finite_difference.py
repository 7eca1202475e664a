"""Central differences of θ's average under pushes ±ε, on common random numbers."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from linresp.engine import OutOfTime, Records, stream_key
from linresp.estimators.chains import ProgramBuilder, centred_observables, push_symbols
from linresp.estimators.interface import (
    Conditions,
    FinishedRun,
    Option,
    Prediction,
    SteadyEstimator,
    T,
    rounded_up,
    two_digits,
)
from linresp.estimators.moments import TINY, Array, Readings, root_mean_square
from linresp.estimators.sampler import ROUNDING_LIMIT, Divergence, sums_since
from linresp.estimators.scales import natural_pushes, widest_pushes
from linresp.expressions.algebra import moves_a_jump
from linresp.expressions.arrays import size_of
from linresp.inputs import parse_positive
from linresp.methods import Scheme, build_step
from linresp.model.formulas import padded
from linresp.model.graph import moved_by
from linresp.model.sde import Rule
from linresp.result import Check
from linresp.transforms.perturbation import perturbed

#: As shares of the natural push: one whose bias is negligible, and the search's first.
_GENTLE, _FIRST = 0.02, 0.25
#: The most doublings, and those for a large model. Its noise is small enough to tempt the search
#: beyond the natural push, where the response levels off and two pushes agree though both are off.
_MOST_DOUBLINGS, _DOUBLINGS_IF_LARGE = 12, 2
#: A large model's push is searched only if the run takes this many times its least size. Otherwise
#: it is the widest that is allowed, and the run halves it if need be.
_WORTH_A_SEARCH = 8
#: A change between two pushes shows if it is this many standard errors.
_VISIBLE = 3
#: The bias no longer grows as ε² once a doubling changes the response by this share.
_LINEAR = 0.1
#: A doubling is worth another if it leaves less than this share of the noise.
_QUIETER = 0.8
#: Seconds that are not worth any risk of bias.
_IDLE = 0.2
#: The pushes that are weighed, as shares of the last but one that was tried.
_FRACTIONS = 2.0 ** -np.arange(0, 14, 0.5)
#: The run halves a push whose bias leaves less than about this share of the tolerance.
_LEAST_ROOM = 0.3
#: Pushes within this factor of the fastest are as good, and a smaller one has less bias.
_AS_FAST = 1.1
#: The check of linearity takes this many times the push, and so 15 times its bias more.
_WIDER = 4
#: It takes this share of the trajectories, or at least so many, and allows these standard errors.
_CHECK_SHARE, _CHECK_FEWEST, _CHECK_NOISE = 1 / 16, 64, 3.5
#: By the side to which a parameter can move, with 0 for both: the chains' multiples of ε, and their
#: weights in the values ahead, behind and unpushed. Each quotient has a bias of order ε².
_STENCILS = {
    0: ((1, -1), (1, 0), (0, 1), (1, 1)),
    1: ((0, 1, 2), (-3, 4, 0), (0, 0, 1), (1, 0, 0)),
    -1: ((0, -1, -2), (0, 0, 1), (-3, 4, 0), (1, 0, 0)),
}


def _mixed(chains: Sequence[Rule], weights: Sequence[int], function: sp.Expr) -> sp.Expr:
    """A weighted mean of a function's values on some chains."""
    pairs = zip(weights, chains, strict=True)
    return sp.Add(*(weight * chain(function) for weight, chain in pairs if weight)) / sum(weights)


def _cheapest(conditions: Conditions, least: float, trials: Sequence[Prediction], j: int) -> float:
    """The cheapest push for the forcing j, from trials at pushes that double from the `least`.

    The last two trials give the bias.
    """
    change, doubt = trials[-1].estimates.gap_to(trials[-2].estimates)
    noises = np.log([trial.noise[:, j] + TINY for trial in trials])
    model, doublings = conditions.model, np.arange(len(trials))
    if conditions.is_large:
        # Such trials are rough, so one power of ε is fitted to their noise, and the run is left
        # to find a bias that they cannot see.
        noises, doubt = np.polyval(np.polyfit(doublings, noises, 1), doublings[:, None]), -doubt
    change = np.maximum(change + doubt, 0)
    # Below the first trial, the noise goes on growing as it did there, and at a jump as 1/ε.
    is_rough = ~model.by_row(model.is_smooth)
    slowest = padded(model, is_rough, is_rough[model.quantities.inputs].any())
    growth = np.clip((noises[0] - noises[1]) / np.log(2), slowest, 2)
    first, last_but_one, seconds = trials[0], least * 2 ** doublings[-2], {}
    for fraction in _FRACTIONS:
        push = fraction * last_but_one
        # Doubling a push adds three times its bias.
        bias = change[:, j] / 3 * fraction**2 / first.allowed[:, j]
        if 1 - 2 * bias.max() > _LEAST_ROOM:
            own = np.exp([np.interp(np.log2(push / least), doublings, row) for row in noises.T])
            noise = np.zeros_like(first.noise)
            noise[:, j] = own * max(1.0, least / push) ** growth / (1 - bias) ** 2
            seconds[push] = first.seconds_with(noise) + _IDLE
    good = [push for push, time in seconds.items() if time <= _AS_FAST * min(seconds.values())]
    # Rounding sets a limit, so the push falls by a factor of 2 at most for nothing.
    return good[:3][-1] if good else last_but_one * _FRACTIONS[-1]


class FiniteDifference(SteadyEstimator):
    """Two paths per forcing. It needs no weight and no derivative, so it takes any model."""

    name = "finite-difference"
    options = (Option("epsilon", parse_positive),)
    is_pathwise = True
    has_push = True
    evaluations = 2

    def assemble(self, builder: ProgramBuilder, scheme: Scheme) -> None:
        model, middles = builder.model, []
        for forcing, push in push_symbols(model).items():
            pushed = perturbed(model, {forcing: push})
            step = build_step(pushed, scheme, [])
            multiples, *weights, at_rest = _STENCILS[model.variations[forcing].side]
            chains = [builder.add_chain(step, {push: n * push}) for n in multiples]
            for own in weights:
                builder.add_sums(_mixed(chains, own, f) for f in centred_observables(pushed))
            middles.append(functools.partial(_mixed, chains, at_rest))
        self._pushed = slice(0, size_of(*builder.sums))
        # A push that moves θ's own parameter has counted the direct term already.
        direct = [
            middle(sp.S.Zero if v.is_pushed_in_observables else v.direct.get(label, sp.S.Zero))
            for label in model.observables
            for middle, v in zip(middles, model.variations.values(), strict=True)
        ]
        self._added = builder.add_table(direct)
        builder.unpushed = middles[0]
        self._symbols = list(push_symbols(model).values())
        builder.constants |= dict.fromkeys(self._symbols, 0.0)

    def totals(self, records: Records, begin: int) -> Array:
        observables, forcings = self.shape
        sums = sums_since(records, begin)
        ahead, behind = sums[self._pushed].reshape(forcings, 2, observables, -1).swapaxes(0, 1)
        quotients = (ahead - behind) / (2 * self.pushes[:, None, None])
        return (quotients.swapaxes(0, 1) + sums[self._added])[:, :, None]

    @property
    def pushes(self) -> Array:
        """ε for each forcing."""
        return np.array([self.extra_values[symbol] for symbol in self._symbols])

    def pushed_by(self, pushes: ArrayLike) -> Self:
        """A copy with other values of ε."""
        values = np.broadcast_to(pushes, len(self._symbols)).tolist()
        return self.with_values(dict(zip(self._symbols, values, strict=True)))

    def with_push_halved(self, times: int) -> Self:
        return self.pushed_by(self.pushes / 2.0**times)

    def settings(self) -> dict[str, Any]:
        pushes = dict(zip(self.model.forcings, self.pushes.tolist(), strict=True))
        several = {"epsilons": pushes} if len(set(pushes.values())) > 1 else {}
        return {"epsilon": max(pushes.values()), **several}

    @functools.cached_property
    def _counts_crossings(self) -> NDArray[np.bool_]:
        """Whether a push can carry the path across a jump of θ, by (observable, forcing)."""
        model, moved = self.model, []
        for forcing, variation in model.variations.items():
            own = {variation.parameter} if variation.is_pushed_in_observables else set()
            moved.append(own | {model.state[i] for i in moved_by(model, forcing)})
        return np.array([[moves_a_jump(f, m) for m in moved] for f in model.observables.values()])

    def effective_samples(self, readings: Readings, which: int, negligible: Array) -> float:
        # Until the two paths have differed once, a variance of 0 means nothing. In a profile, the
        # entries where they have show how little one crossing would add to the others.
        variance = readings.windows.feature(which).variance
        starts = [rows.start for rows in self.model.observable_rows.values()]
        largest = np.maximum.reduceat(variance[: self.shape[0]], starts)
        is_blind = self._counts_crossings & (largest == 0)
        return 0.0 if is_blind.any() else super().effective_samples(readings, which, negligible)

    def preset(self, conditions: Conditions) -> Self:
        return self.pushed_by(_GENTLE * conditions.natural_pushes)

    def at_fixed_settings(self, conditions: Conditions) -> Self:
        """One push serves all the forcings: the user's, or one that is gentle to each variable."""
        if given := conditions.options.get("epsilon"):
            return self.pushed_by(given)
        each = natural_pushes(self.model, conditions.states, conditions.relaxation_time, each=True)
        return self.pushed_by(two_digits(_GENTLE * each.min()))

    def tuned(self, conditions: Conditions, trial: Callable[[Self], T]) -> T:
        """The trial at the push, for each forcing, that costs least at a given total error.

        A bias as small as the tolerance is lost in a pilot's noise. But it grows as ε² while the
        noise falls, so the search doubles ε until the bias shows, and then scales it back.
        """

        @functools.cache
        def tried(*pushes: float) -> T:
            return trial(self.pushed_by(pushes))

        first = np.array(list(map(two_digits, _FIRST * conditions.natural_pushes)))
        if conditions.is_large:
            with contextlib.suppress(Divergence):
                widest = tried(*2 * first)
                if widest.seconds < _WORTH_A_SEARCH * widest.seconds_with(0 * widest.noise):
                    return widest
        pushes, trials = [first], [tried(*first)]
        doublings, climbing = np.full(len(first), 0), np.full(len(first), True)
        visible = self.model.widened(_VISIBLE)
        most = _DOUBLINGS_IF_LARGE if conditions.is_large else _MOST_DOUBLINGS
        limits = widest_pushes(self.model, conditions.states)
        while climbing.any() and len(trials) <= most:
            pushes.append(np.where(climbing, 2, 1) * pushes[-1])
            try:
                trials.append(tried(*pushes[-1]))
            except Divergence:
                break
            doublings += climbing
            before, now = trials[-2:]
            change, stderr = now.estimates.gap_to(before.estimates)
            # Where the response levels off, no single doubling need change it by the tolerance.
            linear = np.minimum(trials[0].allowed, _LINEAR * np.abs(before.estimates.value))
            shows = change > np.maximum(visible * stderr, linear)
            is_quieter = now.noise < _QUIETER * before.noise
            pays = conditions.is_large | is_quieter.any(axis=0)
            seconds = [before.seconds_with(before.noise * own) for own in np.eye(len(climbing))]
            climbing &= ~shows.any(axis=0) & pays & np.greater(seconds, _IDLE / 2)
            climbing &= 2 * pushes[-1] <= limits
        best = [
            _cheapest(conditions, first[j], trials[: n + 1], j) if n else _FIRST * first[j]
            for j, n in enumerate(doublings)
        ]
        is_tried = any(np.array_equal(push, best) for push in pushes)
        return tried(*(best if is_tried else map(two_digits, best)))

    def checks(self, run: FinishedRun) -> Iterator[Check]:
        yield self._rounding(run)
        # With a tolerance the push's bias is measured, and is part of the error.
        if not run.is_planned:
            yield self._linearity(run)

    def _rounding(self, run: FinishedRun) -> Check:
        """A variable's rounding error over the push's move in a step, where that is clearest."""
        states, share = run.tally.ends, 0.0
        errors = self.rounding_errors(states)
        for push, variation in zip(self.pushes, run.model.variations.values(), strict=True):
            speeds = root_mean_square(run.model.evaluate_field(variation.drift, states))
            moves = push * run.timeline.step * speeds
            if moves.any() and not (variation.noise or variation.moved_jump):
                share = max(share, np.nanmin(errors / moves))
        push = self.pushes.max()
        # The remedy passes this check by a factor of 10.
        larger = run.use(epsilon=rounded_up(push * max(1, 10 * share / ROUNDING_LIMIT)))
        finding = f"Rounding swallows a forcing at ε = {push:g}"
        remedy = "use --precision double" if self.precision == "single" else larger
        return Check("push-rounding", share, ROUNDING_LIMIT, finding, remedy)

    def _linearity(self, run: FinishedRun) -> Check:
        """The change at a wider push, over its noise or a bias of half a standard error."""
        fine, push = run.estimates, self.pushes.max()
        key = stream_key(run.seed, "nonlinearity")
        count = max(_CHECK_FEWEST, int(_CHECK_SHARE * fine.count))
        try:
            wide = self.pushed_by(_WIDER * push).sample(run.runner, run.timeline, key, count)
        except OutOfTime:
            return run.out_of_time("linearity", "the bias in ε was checked")
        except Divergence:
            excess = np.inf
        else:
            change, stderr = wide.estimates.windows.feature(0).gap_to(fine)
            # A change of a millionth is rounding, even where there is no noise.
            noise = self.model.widened(_CHECK_NOISE) * stderr + 1e-6 * np.abs(fine.value)
            allowed = np.maximum(noise, (_WIDER**2 - 1) * fine.stderr / 2) + TINY
            excess = float(np.max(change / allowed))
        # The change levels off at a large push, so it understates how far ε must fall.
        # The remedy therefore goes 8 times as far, up to a factor of 1000.
        smaller = two_digits(push / min(8 * max(excess, 1), 1000))
        finding = (
            f"The response is not linear at ε = {push:g}, and that bias is not in the error bar"
        )
        return Check("linearity", excess, 1, finding, run.use(epsilon=smaller))
