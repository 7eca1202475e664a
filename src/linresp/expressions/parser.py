"""Text to expression, by recursive descent. The text is never handed to Python or to SymPy.

To decide whether, say, tanh((sqrt(x) + y)^500) is real, SymPy expands it, which takes hours.
No limit on the text rules out all such cases, so the function calls are counted instead.

either     = both {("or" | "|") both}
both       = negation {("and" | "&") negation}
negation   = "not" negation | sum {relation sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = {"+" | "-"} atom [("^" | "**") signed]
atom       = number | name | name "(" list ")" | name "[" list "]" | "(" either ")" | "√" atom
             | "sum" "(" either clause {clause} ["if" either] ")"
             | "interp" "(" either "," name "," name ")"
             | "response" "(" label "," label ")"
clause     = "for" name "in" "range" "(" either ["," either] ")"
list       = either {"," either}
label      = name ["[" whole numbers "]"] | text in quotes
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import sympy as sp

from linresp.errors import InputError
from linresp.expressions import algebra
from linresp.expressions.algebra import FUNCTIONS, ExpressionError, TooMuchWork
from linresp.expressions.arrays import shape_of
from linresp.expressions.averages import STATISTICS
from linresp.expressions.scope import NAME, RAISED, Clause, Scope, canonical
from linresp.inputs.text import NUMBER, counted, listed, nearest, plain_signs, shown
from linresp.inputs.values import exact_decimal

_Rule = Callable[[], sp.Expr]

_FREE_EVENTS = 4_000_000
_EVENTS_PER_CHARACTER = 3000

_MAX_LENGTH = 100_000
MAX_NESTING = 30
_TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|[<>=!]=|&&|\|\||\S)")
_CLAUSE = re.compile(rf"for\s+({NAME})\s+in\s+range\s*\(")
_LABEL = rf"""\s*(?:"([^"]*)"|'([^']*)'|({NAME}(?:\[[\d, ]*\])?))\s*"""
_LABELS = re.compile(rf"{_LABEL},{_LABEL}\)")
_TIGHT_COMMA = re.compile("[0-9],[0-9]")
_LOWERED = str.maketrans(RAISED, "0123456789+-")
_RELATIONS = ("<", "<=", ">", ">=", "==", "!=")
#: The fewest and the most arguments of each function that takes more than one, in lower case.
_ARGUMENTS = {
    **dict.fromkeys(("atan2", "arctan2", "pow", "hypot", "mod", "wrap"), (2, 2)),
    **dict.fromkeys(("min", "max"), (2, 100)),
    "where": (3, 3),
}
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
_FUNCTION_ADVICE = {
    "sinc": "it has two conventions, so write sin(x)/x or sin(pi*x)/(pi*x)",
    "piecewise": "write where(condition, value, otherwise)",
}


class _Exhausted(BaseException):
    """Stops a parse that takes too long. It is no Exception, which SymPy might catch."""


@contextmanager
def _limited_effort(characters: int) -> Iterator[None]:
    """Refuse after a few seconds' work, or more for a long text."""
    remaining = _FREE_EVENTS + _EVENTS_PER_CHARACTER * characters

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal remaining
        remaining -= 1
        if remaining < 0:
            raise _Exhausted

    if sys.getprofile() is not None:  # Someone is profiling, and the hook is theirs.
        yield
        return
    sys.setprofile(count)
    try:
        yield
    except _Exhausted:
        raise TooMuchWork("nests powers and functions too intricately to analyse") from None
    finally:
        sys.setprofile(None)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    def __init__(self, text: str, scope: Scope) -> None:
        self.text = text
        self.scope = scope
        self.tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected()

    def within(self, scope: Scope) -> sp.Expr:
        """Read one expression in another scope."""
        outer, self.scope = self.scope, scope
        result = self.inner()
        self.scope = outer
        return result

    def accept(self, *texts: str) -> str | None:
        """Step over the next token if it is one of these."""
        if (text := self.next.text) not in texts:
            return None
        self.position += 1
        return text

    def unexpected(self) -> ExpressionError:
        token, before = self.next, self.tokens[self.position - 1]
        if token.kind == "end":
            for opening, closing in ("()", "[]"):
                if self.text.count(opening) > self.text.count(closing):
                    return ExpressionError(f"lacks a {closing!r}")
            return ExpressionError(f"ends after {before.text!r}")
        if before.kind != "number" and token.text == "(" and self.is_at_a_time():
            return ExpressionError(
                "reads a value at a time t, but a model holds only the present state, written "
                "without (t); a delay cannot be taken"
            )
        follows_value = before.kind in ("number", "name") or before.text in (")", "]")
        if follows_value and (token.kind != "sign" or token.text in "(√"):
            found = shown(self.text[before.start : token.start + len(token.text)])
            if token.kind == "number" and (before.kind == "number" or token.text[0] == "."):
                return ExpressionError(f"has {found}, which is not a number")
            product = shown(f"{before.text}*{token.text}")
            return ExpressionError(f"lacks an operator in {found}; write a product as {product}")
        if follows_value and token.text == "[":
            cause = "only an array's name takes indices, all in one bracket, as in x[i, j]"
            return ExpressionError(f"has an index on a scalar; {cause}")
        advice = f"; {_SIGN_ADVICE[token.text]}" if token.text in _SIGN_ADVICE else ""
        return ExpressionError(f"has an unexpected {token.text!r}{advice}")

    def is_at_a_time(self) -> bool:
        """Whether the next bracket is as in x(t - 1), and not a factor that holds a declared t."""
        before, after = self.tokens[self.position - 1], self.tokens[self.position + 1]
        names = self.scope.names
        is_variable = before.text == "]" or names.get(canonical(before.text)) in self.scope.state
        return after.text == "t" and (is_variable or "t" not in names)

    def since(self, start: int) -> str:
        return self.text[start : self.next.start].strip()

    def noted(self, rule: _Rule) -> sp.Expr:
        """Keep the text of what the rule reads, by which a denominator is named later."""
        start, value = self.next.start, rule()
        if self.scope.averages:
            self.scope.averages.texts.setdefault(value, self.since(start))
        return value

    def nested(self, rule: _Rule) -> sp.Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ExpressionError(f"is nested more than {MAX_NESTING} deep")
        result = self.noted(rule)
        self.depth -= 1
        return result

    def inner(self) -> sp.Expr:
        """Read a whole expression that stands in brackets."""
        return self.nested(self.either)

    def several(self, rule: Callable[[], Any], *separators: str) -> list[Any]:
        """Read by a rule once, and again after each separator."""
        found = [rule()]
        while self.accept(*separators):
            found.append(rule())
        return found

    def require_conditions(self, operands: list[sp.Expr], user: str) -> list[sp.Expr]:
        if not all(map(algebra.is_condition, operands)):
            raise ExpressionError(f"gives {user} a value where it needs a comparison, like x > 0")
        return operands

    def joined(self, rule: _Rule, join: Callable[..., sp.Expr], *words: str) -> sp.Expr:
        """Read one operand, or several conditions with one of the words between them."""
        operands = self.several(rule, *words)
        if len(operands) == 1:
            return operands[0]
        return join(self.require_conditions(operands, repr(words[0])))

    def either(self) -> sp.Expr:
        return self.joined(self.both, algebra.either, "or", "|", "||")

    def both(self) -> sp.Expr:
        return self.joined(self.negation, algebra.product, "and", "&", "&&")

    def negation(self) -> sp.Expr:
        if "not" not in self.scope.names and self.accept("not"):
            (operand,) = self.require_conditions([self.nested(self.negation)], "'not'")
            return 1 - operand
        left, links = self.sum(), []
        while relation := self.accept(*_RELATIONS):
            right = self.sum()
            links.append(algebra.compare(left, relation, right))
            left = right
        return sp.Mul(*links) if links else left

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return sp.Add(*terms)

    def product(self) -> sp.Expr:
        factors = [self.signed()]
        while sign := self.accept("*", "/"):
            factor = self.signed()
            factors.append(factor if sign == "*" else algebra.reciprocal(factor))
        return algebra.product(factors)

    def signed(self) -> sp.Expr:
        negative = False
        while sign := self.accept("+", "-"):
            negative ^= sign == "-"
        value = self.noted(self.atom)
        if self.accept("^", "**"):
            value = algebra.power(value, self.nested(self.signed))
        return -value if negative else value

    def atom(self) -> sp.Expr:
        token = self.next
        if self.accept("("):
            value = self.inner()
            self.expect(")")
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
        name = canonical(token.text)
        if self.scope.declares(name) and self.accept("["):
            place = self.several(self.index, ",")
            self.expect("]")
            if self.next.text == "[":
                raise self.unexpected()
            return self.scope.entry(name, *zip(*place, strict=True))
        return self.scope.value(token.text)

    def index(self) -> tuple[sp.Expr, bool]:
        """An index in square brackets, and whether its text holds the index of a loop."""
        start, value = self.next.start, self.inner()
        return value, not self.scope.indices.isdisjoint(names_in(self.since(start)))

    def find(self, *texts: str) -> int:
        """Where one of these next stands outside any brackets, or else where the bracket closes."""
        depth = 0
        for position in range(self.position, len(self.tokens) - 1):
            text = self.tokens[position].text
            depth += (text in ("(", "[")) - (text in (")", "]"))
            if depth < 0 or (depth == 0 and text in texts and text not in self.scope.names):
                return position
        raise ExpressionError("lacks a ')'")

    def clause(self) -> Clause:
        if not (match := _CLAUSE.match(self.text, self.next.start)):
            raise ExpressionError("has a sum that is not of the form sum(e for i in range(a, b))")
        self.position = start = self.position + 5
        self.position = self.find() + 1

        def bounds(scope: Scope) -> tuple[sp.Expr, sp.Expr]:
            self.position = start
            found = self.several(lambda: self.within(scope), ",")
            if len(found) > 2:
                raise ExpressionError("gives range a step; multiply the index instead")
            self.expect(")")
            return (sp.S.Zero, *found)[-2:]

        return canonical(match[1]), bounds

    def total(self) -> sp.Expr:
        """Read a sum, and its clauses first, since they name the indices."""
        start = self.position
        self.position = middle = self.find("for")
        clauses = [self.clause()]
        while self.next.text == "for":
            clauses.append(self.clause())
        if self.depth + len(clauses) > MAX_NESTING:
            raise ExpressionError(f"is nested more than {MAX_NESTING} deep")
        test, end = self.position if self.accept("if") else None, self.find()
        if test is None and self.position != end:
            raise self.unexpected()

        def read(scope: Scope, first: int, last: int) -> sp.Expr:
            self.position = first
            value = self.within(scope)
            if self.position != last:
                raise self.unexpected()
            return value

        def term(scope: Scope) -> sp.Expr:
            if test is None:
                return read(scope, start, middle)
            (holds,) = self.require_conditions([read(scope, test, end)], "'if'")
            value = sp.S.Zero if holds == 0 else read(scope.provided(holds), start, middle)
            return algebra.choose(holds, value, sp.S.Zero)

        result = self.scope.total(clauses, term)
        self.position = end + 1
        return result

    def derivative(self) -> sp.Expr:
        function = self.inner()
        if not self.accept(","):
            raise ExpressionError("gives diff no variable; write diff(e, x)")
        name, shared = canonical(self.next.text), self.scope.shared
        if name in shared.tables or name in shared.followers:
            cause = "is a table" if name in shared.tables else "follows other parameters"
            raise ExpressionError(f"gives diff {name}, which {cause}")
        variable = self.inner()
        self.expect(")")
        return self.scope.derivative(function, variable)

    def interp(self) -> sp.Expr:
        x, names = self.inner(), []
        while self.accept(","):
            start, self.position = self.next.start, self.find(",")
            names.append(self.since(start))
        self.expect(")")
        return self.scope.interp(x, *names)

    def response(self) -> sp.Expr:
        if not self.scope.response:
            raise ExpressionError("uses response, which belongs only under 'derived'")
        if not (match := _LABELS.match(self.text, self.next.start)):
            raise ExpressionError(
                "has a response that is not of the form response(observable, forcing); put a "
                "label that is no name in quotes"
            )
        while self.next.start < match.end():
            self.position += 1
        return self.scope.response(
            *(label.strip() for label in match.groups() if label is not None)
        )

    def statistic(self, name: str) -> sp.Expr:
        start = self.tokens[self.position - 2].start
        arguments = self.several(self.inner, ",")
        self.expect(")")
        return self.scope.statistic(name, arguments, self.since(start))

    def call(self, name: str) -> sp.Expr:
        key, names = canonical(name), self.scope.names
        if key in names and name in FUNCTIONS:
            raise ExpressionError(f"is ambiguous: {name!r} is both a function and a name of yours")
        is_array = key in self.scope.macros or shape_of(names.get(key))
        if is_array and not self.is_at_a_time():
            raise ExpressionError(f"calls {name}, whose indices go in square brackets")
        if self.scope.declares(key) or name in ("pi", "π"):
            raise self.unexpected()
        self.expect("(")
        rules = {
            "sum": self.total,
            "diff": self.derivative,
            "interp": self.interp,
            "response": self.response,
        }
        if name in rules:
            return rules[name]()
        if name in STATISTICS:
            return self.statistic(name)
        if name not in FUNCTIONS:
            near = nearest(name, sorted([*FUNCTIONS, "interp"]))
            advice = f"did you mean {near!r}?" if near else "docs/model-reference.md has a list"
            advice = _FUNCTION_ADVICE.get(name.lower(), advice)
            raise ExpressionError(f"has the unknown function {shown(name)}; {advice}")
        arguments, tight = [self.inner()], False
        while self.next.text == ",":
            tight |= bool(_TIGHT_COMMA.match(self.text, self.next.start - 1))
            self.position += 1
            taken = arguments[0] if len(arguments) == 1 else 1 - arguments[0]
            arguments.append(
                self.within(self.scope.provided(taken) if name == "where" else self.scope)
            )
        self.expect(")")
        self.check_arguments(name, len(arguments), tight)
        if name in ("indicator", "where"):
            self.require_conditions(arguments[:1], name)
        try:
            return algebra.call(name, *arguments)
        except ExpressionError as error:
            if not all(argument.is_Rational for argument in arguments):
                raise
            numbers = listed(f"{float(argument):g}" for argument in arguments)
            raise ExpressionError(f"{error}: {name} cannot take {numbers}") from None

    def check_arguments(self, name: str, count: int, tight: bool) -> None:
        """Refuse a wrong number of arguments. A `tight` comma may be meant as a decimal point."""
        fewest, most = _ARGUMENTS.get(name.lower(), (1, 1))
        if not fewest <= count <= most:
            wanted = f"{fewest} to " * (fewest < most)
            advice = "; write a decimal point (0.5)" if tight else ""
            given = counted(count, "argument")
            raise ExpressionError(f"gives {name} {given}, but it takes {wanted}{most}{advice}")
        if tight and count > fewest:
            raise ExpressionError(
                f"has an ambiguous comma in {name}(...): write a decimal point for one number, "
                "or a space after the comma for two arguments"
            )


def spelt_plainly(text: str) -> str:
    """The text with plain signs, and with ^ for raised digits."""
    return re.sub(f"[{RAISED}]+", lambda m: f"^({m[0].translate(_LOWERED)})", plain_signs(text))


def names_in(text: str) -> set[str]:
    """The words in an expression, in `canonical` form."""
    tokens = _TOKEN.findall(spelt_plainly(text[:_MAX_LENGTH]))
    return {canonical(name) for _, name, _ in tokens if name}


def parse(text: str, scope: Scope) -> sp.Expr:
    """The expression that `text` spells."""
    if len(text) > _MAX_LENGTH:
        raise ExpressionError(f"is longer than the limit of {_MAX_LENGTH} characters")
    text = spelt_plainly(text)
    if not text:
        raise ExpressionError("is empty")
    if re.fullmatch(r"[+-]?(\.(nan|inf)|∞)", text, re.IGNORECASE):
        raise ExpressionError("is not allowed: only finite numbers are")
    parser = _Parser(text, scope)
    # Counting slows SymPy down, and polynomials in sines and cosines have no need of it.
    words = {token.text for token in parser.tokens}
    is_tame = words.isdisjoint(FUNCTIONS.keys() - {"sin", "cos"} | {"^", "**", "√", "diff"})
    with nullcontext() if is_tame else _limited_effort(len(text) + 2000 * ("sum" in words)):
        expression = parser.either()
    if parser.next.kind != "end":
        raise parser.unexpected()
    return algebra.checked(expression)
