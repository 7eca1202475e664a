"""Text to expression, by recursive descent. The text is never handed to Python or to SymPy.

either     = both {("or" | "|") both}
both       = negation {("and" | "&") negation}
negation   = "not" negation | sum {relation sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = {"+" | "-"} atom [("^" | "**") signed]
atom       = number | name | name "(" either {"," either} ")" | "(" either ")" | "√" atom
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import NamedTuple

import sympy as sp

from linresp.errors import InputError
from linresp.expressions import algebra
from linresp.expressions.algebra import FUNCTIONS, ExpressionError
from linresp.expressions.effort import limited_effort
from linresp.inputs.text import NUMBER, counted, listed, nearest, plain_signs, shown
from linresp.inputs.values import exact_decimal

MAX_LENGTH = 100_000
MAX_NESTING = 30

NAME = r"[^\W\d][\w\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|[<>=!]=|&&|\|\||\S)", re.DOTALL
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_RELATIONS = ("<", "<=", ">", ">=", "==", "!=")

_SIGN_ADVICE = {
    ",": "write a decimal point (0.5), and put a list in [square brackets]",
    "%": "write mod(a, b) for a remainder",
    "|": "write |x| as abs(x)",
    "=": "give only the right-hand side",
    ".": "write functions without a prefix, as in sin(x), and operators without a dot",
    "\\": "LaTeX is not read",
    **dict.fromkeys("[]{}", "group with round brackets"),
    **dict.fromkeys("“”‘’", "use straight quotes, or none"),
}
_NAME_ADVICE = {
    **dict.fromkeys(("e", "E"), "write exp(...) for a power of Euler's number, or declare it"),
    **dict.fromkeys(("nan", "inf", "infinity", "oo"), "only finite numbers are allowed"),
    "t": "coefficients cannot depend on time, unless it is a state variable",
}
_FUNCTION_ADVICE = {
    "sinc": "it has two conventions, so write sin(x)/x or sin(pi*x)/(pi*x)",
    "piecewise": "write where(condition, value, otherwise)",
}


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as µ and μ, or x₁ and x1."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    """Whether an expression could refer to this name."""
    return bool(re.fullmatch(NAME, text)) and set(text).isdisjoint(_RAISED)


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


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    def __init__(self, text: str, names: Mapping[str, sp.Expr]) -> None:
        self.text = text
        self.names = names
        self.tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = 0
        self.depth = 0
        self.conditions: set[sp.Expr] = set()

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def accept(self, *texts: str) -> str | None:
        """Step over the next token if it is one of these."""
        if (text := self.next.text) not in texts:
            return None
        self.position += 1
        return text

    def unexpected(self) -> ExpressionError:
        token, before = self.next, self.tokens[self.position - 1]
        if token.kind == "end":
            unclosed = self.text.count("(") > self.text.count(")")
            return ExpressionError("lacks a ')'" if unclosed else f"ends after {before.text!r}")
        follows_value = before.kind in ("number", "name") or before.text == ")"
        if follows_value and (token.kind != "sign" or token.text in "(√"):
            found = shown(self.text[before.start : token.start + len(token.text)])
            if token.kind == "number" and (before.kind == "number" or token.text[0] == "."):
                return ExpressionError(f"has {found}, which is not a number")
            product = shown(f"{before.text}*{token.text}")
            return ExpressionError(f"lacks an operator in {found}; write a product as {product}")
        advice = f"; {_SIGN_ADVICE[token.text]}" if token.text in _SIGN_ADVICE else ""
        return ExpressionError(f"has an unexpected {token.text!r}{advice}")

    def nested(self, rule: Callable[[], sp.Expr]) -> sp.Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ExpressionError(f"is nested more than {MAX_NESTING} deep")
        result = rule()
        self.depth -= 1
        return result

    def condition(self, indicator: sp.Expr) -> sp.Expr:
        """Note that this value is 0 or 1."""
        self.conditions.add(indicator)
        return indicator

    def require_conditions(self, operands: list[sp.Expr], user: str) -> list[sp.Expr]:
        if not self.conditions.issuperset(operands):
            raise ExpressionError(f"gives {user} a value where it needs a comparison, like x > 0")
        return operands

    def either(self) -> sp.Expr:
        operands = [self.both()]
        while self.accept("or", "|", "||"):
            operands.append(self.both())
        if len(operands) == 1:
            return operands[0]
        return self.condition(algebra.either(self.require_conditions(operands, "'or'")))

    def both(self) -> sp.Expr:
        operands = [self.negation()]
        while self.accept("and", "&", "&&"):
            operands.append(self.negation())
        if len(operands) == 1:
            return operands[0]
        return self.condition(sp.Mul(*self.require_conditions(operands, "'and'")))

    def negation(self) -> sp.Expr:
        if "not" not in self.names and self.accept("not"):
            (operand,) = self.require_conditions([self.nested(self.negation)], "'not'")
            return self.condition(1 - operand)
        left, links = self.sum(), []
        while relation := self.accept(*_RELATIONS):
            right = self.sum()
            links.append(algebra.compare(left, relation, right))
            left = right
        return self.condition(sp.Mul(*links)) if links else left

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return sp.Add(*terms)

    def product(self) -> sp.Expr:
        factors = [self.signed()]
        while sign := self.accept("*", "/"):
            factor = self.signed()
            factors.append(factor if sign == "*" else algebra.power(factor, sp.S.NegativeOne))
        return algebra.product(factors)

    def signed(self) -> sp.Expr:
        negative = False
        while sign := self.accept("+", "-"):
            negative ^= sign == "-"
        value = self.atom()
        if self.accept("^", "**"):
            value = algebra.power(value, self.nested(self.signed))
        return -value if negative else value

    def atom(self) -> sp.Expr:
        token = self.next
        if self.accept("("):
            value = self.nested(self.either)
            if not self.accept(")"):
                raise self.unexpected()
            return value
        if self.accept("√"):
            return algebra.call("sqrt", self.nested(self.atom))
        if token.kind not in ("number", "name"):
            raise self.unexpected()
        self.position += 1
        if token.kind == "number":
            try:
                return sp.Rational(exact_decimal(token.text, ""))
            except InputError as error:
                raise ExpressionError(str(error).strip(" .")) from None
        if self.next.text == "(":
            return self.call(token.text)
        if self.next.text == ".":
            raise self.unexpected()
        return look_up(token.text, self.names)

    def call(self, name: str) -> sp.Expr:
        if canonical(name) in self.names and name in FUNCTIONS:
            raise ExpressionError(f"is ambiguous: {name!r} is both a function and a name of yours")
        if canonical(name) in self.names or name in ("pi", "π"):
            raise self.unexpected()
        if name not in FUNCTIONS:
            near = nearest(name, sorted(FUNCTIONS))
            advice = f"did you mean {near!r}?" if near else "docs/models.md lists the functions"
            advice = _FUNCTION_ADVICE.get(name.lower(), advice)
            raise ExpressionError(f"has the unknown function {shown(name)}; {advice}")
        self.position += 1
        arguments, commas = [self.nested(self.either)], []
        while self.next.text == ",":
            commas.append(self.text[self.next.start - 1 : self.next.start + 2])
            self.position += 1
            arguments.append(self.nested(self.either))
        if not self.accept(")"):
            raise self.unexpected()
        self.check_arguments(name, len(arguments), commas)
        if name in ("indicator", "where"):
            self.require_conditions(arguments[:1], name)
        return algebra.call(name, *arguments)

    def check_arguments(self, name: str, count: int, commas: list[str]) -> None:
        function = FUNCTIONS[name]
        tight = any(re.fullmatch("[0-9],[0-9]", comma) for comma in commas)
        if not function.fewest <= count <= function.most:
            wanted = f"{function.fewest} to " * (function.fewest < function.most)
            advice = "; write a decimal point (0.5)" if tight else ""
            given = counted(count, "argument")
            raise ExpressionError(
                f"gives {name} {given}, but it takes {wanted}{function.most}{advice}"
            )
        if tight and count > function.fewest:
            raise ExpressionError(
                f"has an ambiguous comma in {name}(...): write a decimal point for one number, "
                "or a space after the comma for two arguments"
            )


def parse(text: str, names: Mapping[str, sp.Expr]) -> sp.Expr:
    """The expression that `text` spells. The keys of `names` are in `canonical` form."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"is longer than the limit of {MAX_LENGTH} characters")
    text = re.sub(f"[{_RAISED}]+", lambda m: f"^({m[0].translate(_LOWERED)})", plain_signs(text))
    if not text:
        raise ExpressionError("is empty")
    if re.fullmatch(r"[+-]?(\.(nan|inf)|∞)", text, re.IGNORECASE):
        raise ExpressionError("is not allowed: only finite numbers are")
    parser = _Parser(text, names)
    # Counting slows SymPy down, and polynomials in sines and cosines have no need of it.
    words = {token.text for token in parser.tokens}
    is_tame = words.isdisjoint(FUNCTIONS.keys() - {"sin", "cos"} | {"^", "**", "√"})
    with nullcontext() if is_tame else limited_effort(len(text)):
        expression = parser.either()
    if parser.next.kind != "end":
        raise parser.unexpected()
    return algebra.checked(expression)
