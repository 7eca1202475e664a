"""`--solver auto`: a solver answers where sampling would be slow, or cannot be trusted."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from linresp.checks.basins import may_trap
from linresp.checks.definition import reached_boundary, tolerable_share, unsaid_total
from linresp.checks.principles import LONG_SECONDS, PILOT_SHARE
from linresp.engine import OutOfTime, Runner
from linresp.errors import InputError, RunError
from linresp.estimators.chains import localised_forces
from linresp.estimators.costs import in_words
from linresp.estimators.moments import Array, fixed_random
from linresp.estimators.report import label, result_from
from linresp.estimators.sampler import KEPT_STATES
from linresp.estimators.scales import MEAN_ROUNDING, natural_sizes, with_formula_sizes
from linresp.methods.calculus import has_constant_noise
from linresp.model import Model
from linresp.model.formulas import Formulas, solved_rows
from linresp.pilots.context import Pilots
from linresp.pilots.request import Request
from linresp.progress import announce, enter_stage
from linresp.result import SOLVER, Check, Curve, Result
from linresp.runs.tolerance import marks, sample_to_tolerance, tolerance_check
from linresp.transforms.conservation import reduced

if TYPE_CHECKING:
    from linresp.reference import Stationary

#: Nothing was sampled. A number stays a number, for programs that compute with the settings.
_NO_SAMPLING = {"step": 0.0, "steps": 0, "horizon": 0.0, "burn_in": 0.0, "samples": 0}

#: Sampling is slow if it is long, or beyond this share of a time limit: the count omits the pilots.
_SLOW_SHARE = 0.25
#: Sampling that takes less is done before a solver would have loaded and answered.
_LOADING_SECONDS = 1.0
#: The share of the time left that a solver may take: if sampling could do without it, and if not.
_FAIR_SHARE, _LAST_HOPE = 0.5, 0.85
#: Chance does not put a sampled value this many of its total errors from the truth.
_DISAGREEMENT = 2
#: Beyond so many rows of observables, the pilots' records alone would take gigabytes.
_MOST_ROWS = 5000
#: Enough states for the spread of each of those.
_FEW_STATES = 64
#: These checks doubt the model, which a solver would take on trust.
_ON_THE_MODEL = ("start", "boundary", "wall", "cutoff")
#: A solver shares the first, and the derivatives that the second doubts.
_SHARED = ("total", "second-opinion")
_ADVICE = "use `linresp reference`, which does not sample"


def _solved_result(
    model: Model, solution: Stationary, pilots: Pilots, states: Array, time: float, reason: str
) -> Result:
    """A solver's answer as a result. Its error counts as truncation.

    Typical `states` and the relaxation `time` give the responses' natural sizes.
    """
    request = pilots.request
    formulas = Formulas(model, solution.mean, solution.response)
    value, error = solved_rows(formulas, solution.mean_error, solution.response_error)
    sizes = with_formula_sizes(formulas, states, natural_sizes(model, states, time))
    # A response that a sampler could not tell from 0 need not have digits of its own here either.
    goal = pilots.goal
    is_missed = error > goal.allowed(value, error, sizes)
    blurred = np.where(is_missed, np.maximum(error, goal.relative * sizes), error)
    rows = label(
        model,
        value=value,
        low=value,
        high=value,
        **dict.fromkeys(("stderr", "variance", "step_error", "sampling_error"), 0.0),
        error=error,
        truncation_error=error,
        mean=solution.mean,
        mean_error=solution.mean_error + MEAN_ROUNDING * np.abs(solution.mean),
        is_solved=True,
        **marks(goal, value, blurred, sizes),
    )
    settings = {
        "scheme": "none",
        "weight": None,
        "estimator": SOLVER,
        **_NO_SAMPLING,
        "seed": request.seed,
        "precision": "double",
        **request.goal.settings(),
        "window": 0.0,
        "controls": 0,
        "choice": reason,
    }
    unsaid = unsaid_total(formulas, solution.unsaid)
    reached = tolerance_check(request.goal, error, goal.allowed(value, blurred, sizes))
    curve = Curve("window", [(0.0, rows)])
    result = result_from(model, rows, settings, pilots.runner.path_steps, curve)
    return result.checked(*filter(None, [unsaid, reached]))


@contextlib.contextmanager
def _reporting_faults() -> Iterator[None]:
    """A fault in a solver is reported as one, and leaves the question to the sampler."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        message = f"linresp's solver has a fault, which is no fault of the model: {error!r}."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        raise RunError(message) from error


def _doubts(result: Result) -> list[Check]:
    """The failed checks that a solver would put an end to."""
    return [c for c in result.checks if not c.passed and c.name not in _ON_THE_MODEL + _SHARED]


def _allowed(result: Result) -> Array:
    """The error that each response may have."""
    return np.array([row.tolerance or result.settings["tolerance"] for row in result.responses])


def _column(result: Result, name: str) -> Array:
    """One field of all the responses."""
    return np.array([getattr(row, name) for row in result.responses])


def _limit(result: Result) -> float:
    """The share of the time that the process may spend beyond a boundary, for this result."""
    return tolerable_share(_column(result, "value"), _allowed(result))


def _differ(sampled: Result, solved: Result) -> bool:
    """Whether a sampled value lies farther from the solved one than their errors allow."""
    gaps = np.abs(_column(sampled, "value") - _column(solved, "value"))
    chance = np.maximum(_DISAGREEMENT * _column(sampled, "error"), _allowed(sampled))
    return bool(np.any(gaps > chance + _column(solved, "error")))


def _solver_seconds(model: Model) -> float:
    # Most runs never ask, and are spared the import.
    from linresp.reference.stationary import solver_seconds

    return solver_seconds(model)


@dataclass
class _Handover:
    """A solver's one chance to answer. Sampling goes on undisturbed if that gives nothing."""

    given: Model
    pilots: Pilots
    is_tried: bool = False
    solution: Stationary | None = None
    refusal: str = ""

    @cached_property
    def model(self) -> Model:
        return reduced(self.given)

    def _solve(self, seconds: float) -> None:
        """Try the solver. Its share of the time left depends on what sampling would take."""
        from linresp.reference import solve_stationary

        runner, self.is_tried = self.pilots.runner, True
        share = _FAIR_SHARE if seconds < runner.time_left else _LAST_HOPE
        enter_stage("solving without sampling")
        try:
            with _reporting_faults(), runner.at_most(share * runner.time_left):
                self.solution = solve_stationary(self.model)
        except OutOfTime:
            self.refusal = "it ran out of time."
        except (InputError, RunError) as error:
            self.refusal = str(error).replace("; use `linresp estimate`", "")

    def answer(self, reason: str, seconds: float) -> Result | None:
        """A solver's answer, if there is one that beats the seconds that sampling would take."""
        if not (explored := self.pilots.explored):
            return None
        if not self.is_tried and _solver_seconds(self.model) < seconds:
            self._solve(seconds)
        if self.solution is None:
            return None
        states, time = explored.relaxation.visited, explored.relaxation.time
        try:
            result = _solved_result(self.model, self.solution, self.pilots, states, time, reason)
        except InputError:
            return None
        # A solver continues the equation past a boundary, where the model has no rule.
        edges = explored.discretisation.edges
        reached = reached_boundary(explored.model, edges, states, _limit(result))
        return result if reached is None or reached.passed else None

    def _reflecting_end(self) -> float | None:
        """The end of a line at which the noise vanishes and the process is reflected, if any."""
        if has_constant_noise(self.given) or (self.given.has_arrays and self.given.dimension > 1):
            return None
        runner = self.pilots.runner
        with contextlib.suppress(InputError, RunError), _reporting_faults(), runner.bounded():
            if self.model.periods == (None,) and math.isfinite(_solver_seconds(self.model)):
                from linresp.reference.boundaries import find_interval, is_reflecting

                line = find_interval(model := self.model.written_out())
                for end in (line.lower, line.upper):
                    if is_reflecting(model, end, line.start):
                        return end
        return None

    def if_reflected(self) -> Result | None:
        """The solver's answer where the noise vanishes at a boundary that reflects the process.

        It comes before any pilot, since no step follows the process there, nor would do better.
        """
        if (end := self._reflecting_end()) is None:
            return None
        model = self.model
        self._solve(0)
        if self.solution is None:
            announce(f"Sampling goes on, since the solver gave no answer: {self.refusal}")
            return None
        (nodes,) = self.solution.axes
        density = self.solution.density.clip(0)
        variances = np.sum(model.evaluate(model.diffusion[0], nodes[None]) ** 2, axis=0)
        # The law stands in for the pilots' states, and the time to diffuse across it for theirs.
        shares = density / density.sum()
        states = fixed_random().choice(nodes, (1, KEPT_STATES), p=shares)
        time = 2 * states.var() / np.nansum(variances * shares)
        reason = f"the noise vanishes at {model.state_names[0]} = {end:g}, a reflecting boundary"
        result = _solved_result(model, self.solution, self.pilots, states, time, reason)
        # At its other end, the solver may have continued the equation to where σ has no value.
        return None if shares[np.isnan(variances)].sum() > _limit(result) else result

    def if_too_many_rows(self) -> Result | None:
        """The solver's answer, before any pilot, for a linear model with a very large profile."""
        count = len(self.given.observable_names)
        if count > _MOST_ROWS and math.isfinite(_solver_seconds(self.model)):
            self._solve(0)
        if self.solution is None or (law := self.solution.marginals) is None:
            return None
        # Independent draws stand in for the pilots' states, of which only the scale matters.
        states = fixed_random().normal(law.means, law.spreads, (_FEW_STATES, len(law.means))).T
        reason = f"sampling {count:,} observables would take gigabytes"
        result = _solved_result(self.model, self.solution, self.pilots, states, law.time, reason)
        return None if _doubts(result) else result

    def _is_plainly_cheaper(self, seconds: float) -> bool:
        """Whether a solver costs no more than a pilot may. On a plane its cost is not known."""
        return self.model.dimension != 2 and _solver_seconds(self.model) < PILOT_SHARE * seconds

    def instead_of(self, seconds: float, reason: str) -> Result | None:
        """The solver's answer, if sampling is forecast to take so long that it is worth a try."""
        is_slow = seconds > min(LONG_SECONDS, _SLOW_SHARE * self.pilots.runner.time_limit)
        if not (is_slow or (seconds > _LOADING_SECONDS and self._is_plainly_cheaper(seconds))):
            return None
        was_tried = self.is_tried
        reason = reason or f"sampling would take about {in_words(seconds)}"
        if (result := self.answer(reason, seconds)) and not _doubts(result):
            return result
        if self.is_tried and not was_tried:
            why = self.refusal or "its answer does not settle the question."
            announce(f"Sampling goes on, since the solver gave no answer: {why}")
        return None

    def better_than(self, sampled: Result) -> Result | None:
        """The solver's answer, if the finished run is in doubt or contradicts it."""
        failed = {check.name for check in sampled.checks if not check.passed}
        if not failed.isdisjoint(_ON_THE_MODEL):
            return None
        if (doubts := _doubts(sampled)) and "second-opinion" not in failed:
            solved = self.answer(f"sampling failed the check '{doubts[0].name}'", math.inf)
            if solved and doubts[0].name == "tolerance":
                return solved if solved.checks[-1].statistic < doubts[0].statistic else None
            return solved
        # A well that no trajectory met fails no check, and in one variable a solver is quick.
        model = self.model
        may_hide = model.dimension == 1 and (may_trap(model) or localised_forces(model))
        if not (may_hide or "second-opinion" in failed):
            return None
        solved = self.answer("it contradicts the sampled value", LONG_SECONDS)
        return solved if solved and not _doubts(solved) and _differ(sampled, solved) else None


@np.errstate(all="ignore")
def estimate_to_tolerance(model: Model, request: Request, runner: Runner) -> Result:
    """Estimate by sampling, unless a solver may answer and has a reason to."""
    pilots = Pilots(request, runner, request.goal.by_row(model))
    handover = _Handover(model, pilots)
    sampling = sample_to_tolerance(model, pilots)
    if not request.may_solve:
        return next(news for news in sampling if isinstance(news, Result))
    solved = handover.if_reflected() or handover.if_too_many_rows()
    while solved is None:
        if not isinstance(news := next(sampling), Result):
            solved = handover.instead_of(*news)
        elif (solved := handover.better_than(news)) is None:
            return news
    announce(f"A noise-free solver answers, since {solved.settings['choice']}.")
    return solved


def with_solver_advice(result: Result, model: Model) -> Result:
    """Where a solver was not allowed to answer, a barrier's warning points to it."""
    if not any(check.is_barrier for check in _doubts(result)):
        return result
    # With a variable that has no noise, the solvers lose their digits at a barrier.
    if not all(model.noise_rows) or math.isinf(_solver_seconds(reduced(model))):
        return result

    def advised(check: Check) -> Check:
        if check.passed or not check.is_barrier:
            return check
        return replace(check, remedy=", or ".join(filter(None, [_ADVICE, check.remedy])))

    return replace(result, warnings=model.warnings, checks=()).checked(*map(advised, result.checks))
