"""The keys that each kind of experiment takes, and how each value is read."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from linresp.errors import InputError
from linresp.inputs import as_list, parse_choice, parse_count, parse_number, parse_positive
from linresp.inputs.text import shown

Reader = Callable[[Any, str], Any]

# The library's own lists would bring in SymPy, which slows every start of Snakemake. A test keeps
# these in step with them, and an estimator that is not here is looked up there.
SCHEME_WEIGHTS = {
    "euler": ("plain", "taylor", "modified", "modified-uncorrected"),
    "taylor2": ("taylor", "modified", "modified-uncorrected", "plain"),
    "platen2": ("modified", "modified-uncorrected", "taylor", "plain"),
    "heun": ("taylor", "plain"),
    "baoab": ("score",),
    "baoab-rescaled": ("score",),
}
#: The estimators that work to a tolerance, and take control variates.
STEADY = ("windowed", "green-kubo", "path-kernel", "adjoint", "finite-difference")
ESTIMATORS = ("clr", "lr", "clr-optimal", *STEADY)
CONTROLLED = "+controls"
#: The `source` of our own rows in the table `transport`.
OURS = "linresp"
MAX_SHARDS = 20_000
_MAX_ENTRIES = 200
_MAX_SAMPLES = 10**12


def text(value: Any, what: str) -> str:
    """Read a name or a label."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{what} must be text, not {shown(value)}.")
    return str(value)


def _method(value: Any, what: str) -> str:
    """Read 'scheme/weight'. A scheme alone takes its default weight."""
    scheme, slash, weight = map(str.strip, text(value, what).partition("/"))
    scheme = parse_choice(scheme, f"The scheme in {what}", SCHEME_WEIGHTS)
    weights = SCHEME_WEIGHTS[scheme]
    weight = parse_choice(weight, f"The weight in {what}", weights) if slash else weights[0]
    return f"{scheme}/{weight}"


def several(read: Reader) -> Reader:
    """A reader of a list of distinct entries, or of one bare entry."""

    def read_all(value: Any, what: str) -> list[Any]:
        given = as_list(value)
        if not 0 < len(given) <= _MAX_ENTRIES:
            raise InputError(f"{what} needs 1 to {_MAX_ENTRIES} entries, not {len(given)}.")
        entries = [read(entry, what) for entry in given]
        for entry in entries:
            if entries.count(entry) > 1:
                raise InputError(f"{what} lists {shown(entry)} twice.")
        return entries

    return read_all


def _parameters(value: Any, what: str) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError(f"{what} must hold 'name: value' pairs, not {shown(value)}.")
    return {str(name): text(entry, what) for name, entry in value.items()}


def _count(minimum: int, maximum: int | None = None) -> Reader:
    return partial(parse_count, minimum=minimum, maximum=maximum)


def _tolerance(largest: float) -> Reader:
    def read(value: Any, what: str) -> float:
        if not 1e-100 < (accuracy := parse_positive(value, what)) < largest:
            raise InputError(f"{what} must lie between 1e-100 and {largest:g}, not {accuracy:g}.")
        return accuracy

    return read


def _choice(*choices: str) -> Reader:
    return partial(parse_choice, choices=choices)


def _estimator(names: Callable[[Sequence[str], Sequence[str]], Sequence[str]]) -> Reader:
    """A reader of an estimator's name. `names` gives the choices, from all and the steady."""

    def read(value: Any, what: str) -> str:
        if value in names(ESTIMATORS, STEADY):
            return value
        # It only checks a name, so it is kept out of the imports that decide a rule's results.
        library = importlib.import_module("linresp.estimators")
        known = names(list(library.named_estimators()), list(library.steady_estimators()))
        return parse_choice(value, what, known)

    return read


_FIXED = _estimator(lambda every, steady: [*every, *(name + CONTROLLED for name in steady)])


def _biases(*checks: str) -> tuple[Reader, list[str]]:
    """Names of checks. An empty list takes back what an earlier config file declared."""
    read = several(_choice(*checks))
    return (lambda value, what: [] if value == [] else read(value, what)), []


#: Key → (reader, default). A default of None makes the key required.
Fields = dict[str, tuple[Reader, Any]]

_POSITIVE, _POSITIVES = (parse_positive, None), (several(parse_positive), None)
_OPTIONAL_TEXT = (text, "")
_METHOD = (_method, "taylor2/taylor")
_SAMPLES = (_count(2, _MAX_SAMPLES), None)
_AXES = (_choice("linear", "log"), "linear")

#: Set for the whole run; an experiment may override them.
SHARED: Fields = {
    "seed": (_count(0), 0),
    "precision": (_choice("double", "single"), "double"),
    "shard_steps": (_count(1000), 2 * 10**10),
}
_MODEL: Fields = {"model": (text, None), "parameters": (_parameters, {})}
_COMMON: Fields = _MODEL | {"observable": _OPTIONAL_TEXT, "forcing": _OPTIONAL_TEXT}
_ENSEMBLE: Fields = _COMMON | {
    "methods": (several(_method), None),
    "steps": _POSITIVES,
    "horizons": _POSITIVES,
    "samples": _SAMPLES,
    "curve_density": (_count(1, 16), 4),
    "deliberate_bias": _biases("horizon", "step"),
}
_UNSHARDED: Fields = _COMMON | {"deliberate_bias": _biases("horizon", "step", "linearity")}
_AGAINST_STEP: Fields = _ENSEMBLE | {"smallest_step": (parse_positive, 1e-4)}
_TO_TOLERANCE: Fields = _MODEL | {
    "tolerance": (_tolerance(1e100), 0.0),
    "relative_tolerance": (_tolerance(1), 0.0),
    "estimator": (_estimator(lambda every, steady: ["auto", *steady]), "auto"),
}
_SIZES: Fields = {"parameter": (text, "N"), "values": (several(_count(1)), None)}

KINDS: dict[str, Fields] = {
    "bias": _AGAINST_STEP,
    "orders": _AGAINST_STEP,
    "variance": _ENSEMBLE,
    "centring": _ENSEMBLE,
    "horizon": _ENSEMBLE,
    "cost": _UNSHARDED
    | {
        "method": _METHOD,
        "estimators": (several(_FIXED), None),
        "budgets": (several(_count(10**5)), None),
        "repeats": (_count(2, 10_000), None),
        "pilot_step": _POSITIVE,
        "pilot_epsilon": (parse_positive, 1.0),
        "pilot_horizon": _POSITIVE,
        "horizon": _POSITIVE,
    },
    "sweep": _UNSHARDED
    | {
        "method": _METHOD,
        "estimator": (_FIXED, "windowed"),
        "parameter": (text, None),
        "values": (several(parse_number), None),
        "step": _POSITIVE,
        "horizon": _POSITIVE,
        "samples": _SAMPLES,
        "answer": (text, "solver"),
        "offset": (parse_number, 0.0),
        "curve_points": (_count(2, 1000), 25),
        "axes": _AXES,
        "parameter_label": _OPTIONAL_TEXT,
        "response_label": _OPTIONAL_TEXT,
    },
    "estimate": _TO_TOLERANCE
    | {
        "shards": (_count(1, MAX_SHARDS), 1),
        "parameter": _OPTIONAL_TEXT,
        "values": (several(parse_number), []),
        "controls": (_choice("auto", "none"), "auto"),
        "largest_step": (parse_positive, 0.0),
        "axes": _AXES,
        "parameter_label": _OPTIONAL_TEXT,
    },
    "transport": _TO_TOLERANCE
    | _SIZES
    | {"answer": _OPTIONAL_TEXT, "response_label": _OPTIONAL_TEXT},
    "scaling": _COMMON
    | _SIZES
    | {
        "method": _METHOD,
        **dict.fromkeys(("step", "burn_in", "horizon", "window"), _POSITIVE),
        "epsilons": _POSITIVES,
        "samples": _SAMPLES,
        "tolerance": (_tolerance(1e100), None),
    },
}
#: The kinds that vary a size. Each is one job, and fills the table of its own name.
SIZE_KINDS = ("transport", "scaling")
#: The kinds that vary the step at one horizon, and all that run as shards.
STEP_KINDS = ("bias", "orders")
ENSEMBLE_KINDS = (*STEP_KINDS, "variance", "centring", "horizon")
