"""Single values, from a file, the command line or Python.

`what` is the phrase that a refusal starts with, such as "--step" or "config key 'steps'".
"""

from __future__ import annotations

import math
import numbers
import re
import sys
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from typing import Any

from linresp.errors import InputError
from linresp.inputs.text import NUMBER, plain_signs, shown, suggestion

MAX_DIGITS = 400
MAX_RUN_NAME = 100
_MAX_NAMED = 10_000

_RATIO = re.compile(rf"([+-]?)\s*({NUMBER})(?:\s*/\s*({NUMBER}))?")
_NOT_FINITE = re.compile(r"[+-]?\.?(nan|inf|infinity|∞)", re.IGNORECASE)


def exact_decimal(digits: str, what: str) -> Fraction:
    """The exact value of text that matches NUMBER, which must fit in double precision."""
    if len(digits) > MAX_DIGITS:
        raise InputError(f"{what} has a number of more than {MAX_DIGITS} digits.")
    if not digits.lower().partition("e")[0].strip("0._"):
        return Fraction(0)
    # Checked first, since the exact value of 1e999999999 would fill the memory.
    if not 0 < float(digits) < math.inf:
        raise InputError(f"{what} has {shown(digits)}, outside the range of double precision.")
    return Fraction(digits)


def _from_text(value: str, what: str) -> Fraction:
    text = plain_signs(value)
    if not text:
        raise InputError(f"{what} is empty, but needs a number.")
    if _NOT_FINITE.fullmatch(text):
        raise InputError(f"{what} must be a finite number, not {shown(value)}.")
    if not (match := _RATIO.fullmatch(text)):
        advice = ""
        if re.search("[0-9],[0-9]", text):
            advice = ": write a decimal point (0.5), and no comma between thousands (1_000)"
        raise InputError(f"{what} must be a number, not {shown(value)}{advice}.")
    sign, top, bottom = match.groups("1")
    divisor = exact_decimal(bottom, what)
    if divisor == 0:
        raise InputError(f"{what} divides by zero in {shown(value)}.")
    return exact_decimal(top, what) / (-divisor if sign == "-" else divisor)


def exact_number(value: Any, what: str) -> Fraction:
    """A finite number as a fraction. A float counts as the decimal that it prints as."""
    if isinstance(value, str):
        number = _from_text(value, what)
    elif type(value).__name__ in ("bool", "bool_") or not hasattr(value, "__float__"):
        raise InputError(f"{what} must be a number, not {shown(value)}.")
    elif isinstance(value, numbers.Rational):
        number = Fraction(int(value.numerator), int(value.denominator))
    else:
        is_complex = isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real)
        is_array = getattr(value, "ndim", 0) > 0
        try:
            number = Fraction(repr(math.nan if is_complex or is_array else float(value)))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{what} must be a finite number, not {shown(value)}.") from None
    if number and not math.ulp(0) <= abs(number) <= sys.float_info.max:
        raise InputError(f"{what} is outside the range of double precision.")
    return number


def parse_number(value: Any, what: str) -> float:
    """A finite number, or text such as 1e-3, 1_000 or 1/2."""
    return float(exact_number(value, what))


def parse_positive(value: Any, what: str) -> float:
    """A finite number above zero."""
    number = parse_number(value, what)
    if number <= 0:
        raise InputError(f"{what} must be positive, not {number:g}.")
    return number


def parse_count(value: Any, what: str, minimum: int = 1, maximum: int | None = None) -> int:
    """A whole number, also when written as 5e7 or 1_000_000. Large ones stay exact."""
    number = exact_number(value, what)
    if isinstance(value, str) and re.fullmatch(r"[1-9][0-9]{0,2}\.000", value.strip()):
        raise InputError(
            f"{what} is ambiguous as {shown(value)}: write {number} or {number * 1000}."
        )
    if number.denominator != 1:
        raise InputError(f"{what} must be a whole number, not {float(number)!r}.")
    if number < minimum:
        raise InputError(f"{what} must be at least {minimum}, not {shown(int(number))}.")
    if maximum is not None and number > maximum:
        raise InputError(f"{what} must be at most {maximum}, not {shown(int(number))}.")
    return int(number)


def as_list(value: Any) -> list[Any]:
    """The entries of a list, tuple or array. A bare value is a list of one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def axes_of(value: Any) -> tuple[int, ...]:
    """The shape of an array, or else (). An entry such as x[0] in SymPy only claims to have one."""
    return () if getattr(value, "is_Indexed", False) else getattr(value, "shape", ())


def entries_of(value: Any) -> list[Any]:
    """A list's entries. A matrix with one row or one column counts as a list."""
    if hasattr(value, "tolist") and len(shape := axes_of(value)) == 2 and 1 in shape:
        return [entry for row in value.tolist() for entry in row]
    return as_list(value)


def is_list(value: Any) -> bool:
    """Whether a value is a list, a tuple, or an array with an axis."""
    return isinstance(value, list | tuple) or axes_of(value) != ()


def mapping_of(given: Any, key: str, example: str) -> dict[Any, Any]:
    """A copy of the 'name: value' pairs under a key, which may be missing."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"{key} must hold 'name: value' pairs, such as {{{example}}}, not {shown(given)}."
        )
    if len(given) > _MAX_NAMED:
        raise InputError(f"{key} has more entries than the limit of {_MAX_NAMED}.")
    return dict(given)


def parse_choice(value: Any, what: str, choices: Iterable[str]) -> str:
    """The word, if it is one of the choices."""
    choices = list(choices)
    word = plain_signs(value) if isinstance(value, str) else shown(value)
    for candidate in (value, word):
        if isinstance(value, str) and candidate in choices:
            return candidate
    raise InputError(f"{what} cannot be {shown(value)}; {suggestion(word, choices)}")


def check_keys(mapping: Any, allowed: Collection[str], where: str) -> None:
    """Refuse anything but a mapping whose keys are all in `allowed`."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"{where} must hold 'key: value' pairs, not {shown(mapping)}.")
    for key in mapping:
        if key not in allowed:
            advice = suggestion(str(key), allowed, "keys")
            raise InputError(f"{where} has the unknown key {shown(key)}; {advice}")


def parse_run_name(value: Any) -> str:
    """A name that is safe as one folder's name, and as part of a Snakemake path."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"The run's name must be text, not {shown(value)}.")
    name = unicodedata.normalize("NFC", str(value).strip())
    if not re.fullmatch(r"\w([\w.+ -]*[\w+-])?", name) or ".." in name:
        raise InputError(
            f"The run's name {shown(value)} cannot name a folder: start with a letter or digit, "
            "and use only those, spaces, '_', '-', '+' and single dots between them."
        )
    if len(name.encode()) > MAX_RUN_NAME:
        raise InputError(f"The run's name {shown(value)} is longer than {MAX_RUN_NAME} bytes.")
    return name


def parse_assignments(assignments: Iterable[str], what: str = "--set") -> dict[str, str]:
    """Read NAME=VALUE pairs. The values stay text, since a model reads them as expressions."""
    result: dict[str, str] = {}
    for assignment in assignments:
        name, _, value = (part.strip() for part in assignment.partition("="))
        if not name or not value:
            raise InputError(f"{what} needs NAME=VALUE, not {shown(assignment)}.")
        if "=" in value:
            raise InputError(f"{what} takes one NAME=VALUE at a time, not {shown(assignment)}.")
        if name in result:
            raise InputError(f"{what} gives {shown(name)} twice.")
        result[name] = value
    return result
