"""Reads YAML as plain data: dicts, lists and text, built from the parser's events.

PyYAML's own loaders are not used. They would read `no` as false and `010` as 8, keep only the
last of two equal keys, and expand aliases without limit.
"""

from __future__ import annotations

import functools
import itertools
import re
from pathlib import Path
from typing import Any

import yaml

from linresp.errors import InputError
from linresp.inputs.text import MAX_BYTES, UNDECODED, read_text, shown

MAX_DEPTH = 20
MAX_VALUES = 300_000

_ENDS_IN_INTEGER = re.compile(r"(?<![\w.])(?<![0-9.][eE][+-])[0-9]+$")
_STARTS_WITH_INTEGER = re.compile(r"[0-9]+(?![0-9._])")
#: What to do about a line that is not valid, by the first pattern that it holds.
_ADVICE = {
    "^```": "remove the Markdown fence around the text",
    r"[\[{].*\w\[": (
        "inside [...] or {...} an index needs quotes, as in 'x[0]'; or use one line a key"
    ),
    r"\|": "write |x| as abs(x)",
    r"[:\[,]\s*- ": "'- ' starts a list entry, so write a leading minus with no space after it",
    "": "check the indentation, the brackets and the space after each colon",
}


def _adjacent(left: Any, right: Any) -> bool:
    """Whether only a comma stands between two events."""
    end, start = left.end_mark, right.start_mark
    return (end.line, end.column + 1) == (start.line, start.column)


def _is_plain(event: Any) -> bool:
    return isinstance(event, yaml.ScalarEvent) and not event.style


def _could_be_decimal(left: Any, right: Any) -> bool:
    return bool(
        _is_plain(left)
        and _is_plain(right)
        and _adjacent(left, right)
        and _ENDS_IN_INTEGER.search(left.value)
        and _STARTS_WITH_INTEGER.match(right.value)
    )


class Document:
    """A file's content, built from the parser's events. What has two readings is refused.

    Attributes:
        tight_commas: for each top-level key, a place like `1,5` that was read as two entries of a
            list. Only the caller knows how long the list should be, and so whether 1.5 was meant.
    """

    def __init__(self, text: str, path: str | Path) -> None:
        self.path = path
        self.events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self.next: Any = next(self.events)
        self.anchors: dict[str, Any] = {}
        self.values = self.characters = 0
        self.keys: list[str] = []
        self.tight_commas: dict[str, str] = {}
        self.data = self.document()

    def take(self) -> Any:
        event, self.next = self.next, next(self.events, None)
        return event

    def refusal(self, event: Any, cause: str) -> InputError:
        key = f", key {shown('.'.join(self.keys))}" if self.keys else ""
        return InputError(f"{self.path}, line {event.start_mark.line + 1}{key}: {cause}.")

    def comma_refusal(self, left: Any, right: Any) -> InputError:
        return self.refusal(
            left,
            f"{shown(f'{left.value},{right.value}')} is ambiguous: write a decimal point for one "
            "number, or a space after the comma for two entries",
        )

    def document(self) -> Any:
        self.take()
        found = []
        while isinstance(self.next, yaml.DocumentStartEvent):
            start = self.take()
            if (data := self.node(0, in_flow=False)) != "":
                found.append(data)
            if len(found) > 1:
                raise self.refusal(start, "a second document starts here, but only one is read")
            self.take()
        return found[0] if found else {}

    def count(self, event: Any, depth: int, value: Any) -> None:
        """Hold the file to its limits, with one more value at that depth."""
        self.values += 1
        self.characters += len(value) if isinstance(value, str) else 0
        if depth > MAX_DEPTH:
            raise self.refusal(event, f"lists and keys are nested more than {MAX_DEPTH} deep")
        if self.values > MAX_VALUES or self.characters > MAX_BYTES:
            limits = f"{MAX_VALUES} values or {MAX_BYTES} characters"
            raise self.refusal(event, f"with aliases expanded, the file holds over {limits}")

    def node(self, depth: int, in_flow: bool) -> Any:
        event = self.take()
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refusal(event, f"the alias *{event.anchor} has no anchor before it")
            return self.copy(self.anchors[event.anchor], event, depth)
        if event.tag is not None:
            raise self.refusal(event, f"YAML tags such as {shown(event.tag)} are not allowed")
        data: Any = self.scalar(event, in_flow) if isinstance(event, yaml.ScalarEvent) else None
        self.count(event, depth, data)
        if data is None:
            read = self.sequence if isinstance(event, yaml.SequenceStartEvent) else self.mapping
            data = read(depth + 1, event.flow_style)
        self.anchors[event.anchor] = data
        return data

    def copy(self, data: Any, alias: Any, depth: int) -> Any:
        """What an alias stands for, counted as if it were written out."""
        self.count(alias, depth, data)
        inner = functools.partial(self.copy, alias=alias, depth=depth + 1)
        if isinstance(data, dict):
            return {inner(key): inner(value) for key, value in data.items()}
        return list(map(inner, data)) if isinstance(data, list) else data

    def scalar(self, event: Any, in_flow: bool) -> str:
        # Between brackets YAML cuts max(x, 0) at its comma: join the pieces again.
        pieces = [event.value]
        unclosed = event.value.count("(") - event.value.count(")")
        while in_flow and _is_plain(event) and unclosed > 0 and _is_plain(self.next):
            if self.next.tag or self.next.anchor:
                break
            piece = self.take()
            self.count(piece, 0, None)
            if piece.value:
                pieces += ["," if _adjacent(event, piece) else ", ", piece.value]
                unclosed += piece.value.count("(") - piece.value.count(")")
                event.end_mark = piece.end_mark
        if len(pieces) > 1 and unclosed > 0:
            raise self.refusal(event, f"{shown(pieces[0])} lacks a ')'")
        if len(pieces) > 1 and _is_plain(self.next) and not self.next.value:
            self.take()  # In braces the last piece was a key, and this is its empty value.
        event.value = "".join(pieces)
        if UNDECODED in event.value:
            raise self.refusal(event, f"{shown(event.value)} is not UTF-8; save the file as UTF-8")
        return event.value

    def sequence(self, depth: int, in_flow: bool) -> list[Any]:
        entries, events = [], []
        while not isinstance(self.next, yaml.SequenceEndEvent):
            events.append(self.next)
            entries.append(self.node(depth, in_flow))
        self.take()
        self.check_commas(events)
        return entries

    def check_commas(self, events: list[Any]) -> None:
        """Refuse [0,5*x], [1,05] and [1,5, 2], but not [0,1] or [0.1,0.2]."""
        pairs = list(itertools.pairwise(events))
        spaced = any(
            left.end_mark.line == right.start_mark.line and not _adjacent(left, right)
            for left, right in pairs
        )
        for left, right in pairs:
            if not _could_be_decimal(left, right):
                continue
            after_zero = re.search(r"(?<![0-9])0$", left.value)
            in_formula = not (left.value + right.value).lstrip("+-−").isdigit()
            if spaced or re.match("0[0-9]", right.value) or (after_zero and in_formula):
                raise self.comma_refusal(left, right)
            if self.keys:
                self.tight_commas.setdefault(self.keys[0], f"{left.value},{right.value}")

    def mapping(self, depth: int, in_flow: bool) -> dict[str, Any]:
        result: dict[str, Any] = {}
        lines: dict[str, int] = {}
        previous = None
        while not isinstance(self.next, yaml.MappingEndEvent):
            event = self.next
            key = self.node(depth, in_flow=False)
            if not isinstance(key, str):
                raise self.refusal(event, "a key must be a name, not a list or a mapping")
            if key == "<<" and _is_plain(event):
                raise self.refusal(event, "YAML's merge key << is not read; write the keys out")
            if in_flow and _is_plain(self.next) and not self.next.value:
                if _could_be_decimal(previous, event):
                    raise self.comma_refusal(previous, event)
                if ":" in key or "=" in key:
                    raise self.refusal(event, f"write {shown(key)} as 'name: value', with a space")
            if isinstance(self.next, yaml.MappingEndEvent):  # A call's last piece was a key.
                raise self.refusal(event, "a comma is missing between two 'name: value' pairs")
            if key in result:
                raise self.refusal(event, f"the key {shown(key)} repeats line {lines[key]}")
            lines[key] = event.start_mark.line + 1
            previous = self.next
            self.keys.append(key)
            result[key] = self.node(depth, in_flow)
            self.keys.pop()
        self.take()
        return result


def _without_tabs(text: str, path: str | Path) -> str:
    """A tab between words is a space. In indentation its width would be a guess."""
    is_json = text.lstrip().startswith("{")
    if not is_json and (tab := re.search(r"^ *\t[ \t]*[^ \t#\n]", text, re.MULTILINE)):
        number = text.count("\n", 0, tab.start()) + 1
        raise InputError(f"{path}, line {number}: a tab is used for indentation; use spaces.")
    return text.replace("\t", " ")


def _syntax_refusal(error: yaml.YAMLError, text: str, path: str | Path) -> InputError:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        control = re.search("[\0-\x08\x0b-\x1f\x7f\ufffe\uffff]", text)
        number = text.count("\n", 0, control.start() if control else 0) + 1
        return InputError(f"{path}, line {number}: YAML does not allow control characters.")
    lines = text.rstrip().split("\n")
    mark = error.problem_mark
    # An unclosed bracket or quote, or a missing colon, is noticed only further down.
    if error.context_mark and "block" not in str(error.context):
        mark = error.context_mark
    index = min(mark.line, len(lines) - 1)
    line = lines[index].strip()
    advice = next(words for pattern, words in _ADVICE.items() if re.search(pattern, line))
    return InputError(
        f"{path}, line {index + 1}: {shown(line)} is not valid YAML ({error.problem}); {advice}."
    )


def parse_document(text: str, path: str | Path) -> Document:
    """Parse YAML text, whose source the refusals call `path`."""
    text = _without_tabs(text, path)
    try:
        return Document(text, path)
    except yaml.YAMLError as error:
        raise _syntax_refusal(error, text, path) from None


def read_yaml(path: str | Path) -> Any:
    """The file as dicts, lists and text. A missing value is "", and an empty file is {}."""
    return parse_document(read_text(path), path).data
