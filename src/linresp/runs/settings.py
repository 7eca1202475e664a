"""The one way from settings to a request, for the API, the command line and the workflow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from linresp.engine import PRECISIONS
from linresp.errors import InputError
from linresp.estimators import ESTIMATORS, Estimator, named_estimators, steady_estimators
from linresp.estimators.interface import parse_not_negative
from linresp.estimators.sampler import Timeline
from linresp.inputs import parse_choice, parse_count, parse_positive
from linresp.methods import SCHEMES, WEIGHTS, Scheme, count_steps
from linresp.methods.step import horizon_steps
from linresp.pilots.request import ANY_ERROR, Goal, Request, Sizes

#: Numbers may be given as text, in any spelling that a model file allows.
Number = float | str
#: A larger count is not exact in double precision.
_MAX_SAMPLES = 2**53
#: A window of more than this many times the whole run is taken for a slip.
_LONGEST_WINDOW = 100
#: The settings that a tolerance chooses.
_SIZES = ("step", "horizon", "samples", "burn_in", "window")


def flag(name: str) -> str:
    """The option that stands for a keyword."""
    return "--" + name.replace("_", "-")


def refuse_given(reason: str, **arguments: Any) -> None:
    """Refuse the first of the arguments that is not None."""
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{flag(name)} {reason}.")


def read_scheme(scheme: str | Scheme | None) -> Scheme:
    """The scheme with that name, by default taylor2."""
    if isinstance(scheme, Scheme):
        return scheme
    return SCHEMES[parse_choice("taylor2" if scheme is None else scheme, "--scheme", list(SCHEMES))]


def read_weight(weight: str | None) -> str | None:
    """The weight's name, if one is given."""
    return None if weight is None else parse_choice(weight, "--weight", list(WEIGHTS))


def read_burn_in(burn_in: Number | None, step: float) -> int:
    """The burn-in, in steps."""
    return count_steps(0.0 if burn_in is None else parse_not_negative(burn_in, "--burn-in"), step)


def _read_window(window: Number | None, timeline: Timeline) -> int | None:
    if window is None:
        return None
    steps = count_steps(parse_positive(window, "--window"), timeline.step)
    if steps == 0:
        raise InputError(f"--window {window} is shorter than one step of {timeline.step:g}.")
    if steps > _LONGEST_WINDOW * timeline.total:
        raise InputError(f"--window {window} is far longer than the run itself.")
    return steps


def _read_sizes(given: Mapping[str, Any]) -> Sizes:
    if missing := [flag(name) for name in ("step", "horizon", "samples") if given[name] is None]:
        raise InputError(f"Give {' and '.join(missing)}, or else --tolerance alone.")
    step = parse_positive(given["step"], "--step")
    steps = horizon_steps(parse_positive(given["horizon"], "--horizon"), step)
    timeline = Timeline(step, read_burn_in(given["burn_in"], step), steps)
    return Sizes(
        timeline,
        parse_count(given["samples"], "--samples", 2, _MAX_SAMPLES),
        has_burn_in=given["burn_in"] is not None,
        window=_read_window(given["window"], timeline),
    )


def _read_tolerance(value: Number | None, option: str, largest: float) -> float:
    if value is None:
        return 0.0
    if not 1 / ANY_ERROR < (accuracy := parse_positive(value, option)) < largest:
        raise InputError(f"{option} must lie between 1e-100 and {largest:g}, not {accuracy:g}.")
    return accuracy


def _read_estimator(name: str | None, has_goal: bool, has_weight: bool) -> type[Estimator] | None:
    """The estimator, or None for auto, where a weight that is given picks the one that takes it."""
    named, steady = named_estimators(), steady_estimators()
    default = "auto" if has_goal else ESTIMATORS[0].name
    chosen = parse_choice(name or default, "--estimator", [*named, "auto"])
    if has_goal and chosen not in (*steady, "auto"):
        raise InputError(
            f"A tolerance cannot be met with --estimator {chosen}; use --estimator auto."
        )
    if chosen != "auto":
        return named[chosen]
    if not has_goal:
        first = next(iter(steady))
        raise InputError(
            f"--estimator auto needs a tolerance to choose by; use --estimator {first}."
        )
    return next(e for e in steady.values() if e.takes_weight) if has_weight else None


def _read_controls(
    choice: str | None, estimator: type[Estimator] | None, has_goal: bool, precision: str
) -> bool:
    if choice is None:
        return has_goal and precision == "double"
    if parse_choice(choice, "--controls", ["auto", "none"]) == "none":
        return False
    if estimator and estimator.name not in (steady := steady_estimators()):
        raise InputError(
            f"--controls auto has no use with {estimator.name}; "
            f"use --estimator {next(iter(steady))}."
        )
    if precision != "double":
        raise InputError(
            "Control variates need more digits than single precision has; use --precision double."
        )
    return True


def _needs(takers: Iterable[type[Estimator]]) -> str:
    """Why an option is refused: the estimators that would take it."""
    if not (names := [estimator.name for estimator in takers]):
        return "is not an option of any estimator"
    return "needs --estimator " + " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _read_options(
    estimator: type[Estimator] | None, given: Mapping[str, Any], chosen_by: str | None
) -> dict[str, float]:
    """The estimator's own options. `chosen_by` is the reason to refuse those that pilots choose."""
    options = {}
    for name, value in given.items():
        takers = {e: option for e in ESTIMATORS for option in e.options if option.name == name}
        if takers and value is None:
            continue
        if chosen_by and not all(option.with_tolerance for option in takers.values()):
            raise InputError(f"{flag(name)} {chosen_by}.")
        if estimator not in takers:
            raise InputError(f"{flag(name)} {_needs(takers)}.")
        options[name] = takers[estimator].read(value, flag(name))
    return options


def read_request(
    *,
    tolerance: Number | None = None,
    relative_tolerance: Number | None = None,
    scheme: str | Scheme | None = None,
    weight: str | None = None,
    estimator: str | None = None,
    controls: str | None = None,
    solver: str | None = None,
    seed: int | str = 0,
    precision: str = "double",
    curve: bool = False,
    **options: Number | None,
) -> Request:
    """Check the settings against each other. They are those of `linresp.estimate`."""
    goal = Goal(
        _read_tolerance(tolerance, "--tolerance", ANY_ERROR),
        _read_tolerance(relative_tolerance, "--relative-tolerance", 1),
    )
    has_goal = goal != Goal()
    chosen = _read_estimator(estimator, has_goal, weight is not None)
    sizes = {name: options.pop(name, None) for name in _SIZES}
    chosen_by = None
    if has_goal:
        option = "--tolerance" if goal.absolute else "--relative-tolerance"
        chosen_by = f"cannot be given with {option}, which chooses it"
        refuse_given(chosen_by, **sizes)
    if chosen and not chosen.takes_window:
        refuse_given(_needs(e for e in ESTIMATORS if e.takes_window), window=sizes["window"])
    if chosen and not chosen.takes_weight:
        refuse_given(f"has no use with --estimator {chosen.name}", weight=weight)
    precision = parse_choice(precision, "--precision", list(PRECISIONS))
    solver = parse_choice("auto" if solver is None else solver, "--solver", ["auto", "none"])
    return Request(
        options=_read_options(chosen, options, chosen_by),
        scheme=None if scheme is None and has_goal else read_scheme(scheme),
        weight=read_weight(weight),
        estimator=chosen,
        seed=parse_count(seed, "--seed", 0),
        precision=precision,
        curve=curve,
        controls=_read_controls(controls, chosen, has_goal, precision),
        may_solve=solver == "auto" and has_goal and chosen is None,
        is_default=not (has_goal or estimator or weight),
        goal=goal,
        sizes=None if has_goal else _read_sizes(sizes),
    )
