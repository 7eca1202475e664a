"""Names: their spelling, and what one stands for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

import sympy as sp

from linresp.expressions.algebra import FUNCTIONS, ExpressionError
from linresp.inputs.text import listed, nearest, shown

NAME = r"[^\W\d][\w\u0300-\u036f]*"
RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_NAME_ADVICE = {
    **dict.fromkeys(("e", "E"), "write exp(...) for a power of Euler's number, or declare it"),
    **dict.fromkeys(("nan", "inf", "infinity", "oo"), "only finite numbers are allowed"),
    "t": "coefficients cannot depend on time, unless it is a state variable",
}


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as µ and μ, or x₁ and x1."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    """Whether an expression could refer to this name."""
    return bool(re.fullmatch(NAME, text)) and set(text).isdisjoint(RAISED)


def look_up(name: str, names: Mapping[str, sp.Expr]) -> sp.Expr:
    """What a name stands for. The user's names come before ours."""
    key = canonical(name)
    if key in names:
        return names[key]
    if key in ("pi", "π"):
        return sp.pi
    if key in FUNCTIONS:
        raise ExpressionError(f"uses the function {name} without brackets; write {name}(...)")
    known = [*names, "pi"]
    splits = [(key[:i], key[i:]) for i in range(1, min(len(key), 40))]
    products = [f"{a}*{b}" for a, b in splits if {a, b} <= {*known, "π"}]
    if (word := key if len(key) == 1 else key.lower()) in _NAME_ADVICE:
        advice = _NAME_ADVICE[word]
    elif near := (products[0] if products else nearest(key, known)):
        advice = f"did you mean {near!r}?"
    else:
        advice = f"the names allowed here are {listed(known)}"
    raise ExpressionError(f"has the unknown symbol {shown(name)}; {advice}")
