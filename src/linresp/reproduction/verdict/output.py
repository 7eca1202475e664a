"""The claims as a table for the terminal, as JSON and as CSV, and a run's last lines."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from linresp.errors import RunError
from linresp.reproduction.study import Row, without
from linresp.reproduction.study.csv_files import read_table, write_table
from linresp.reproduction.verdict.claim import DIFFERS, HOLDS, UNRESOLVED, Case, Claim
from linresp.reproduction.views import records
from linresp.result import Response

_VERDICT_FORMAT = 1
#: The share of the width that each column gets.
_SHARES = (0.14, 0.19, 0.38, 0.17, 0.12)

_THEOREMS = {"consistency", "order-1", "order-2", "variance-1", "variance-2", "horizon"}
_MOST_ESTIMATES = 8


def _printable(text: str) -> str:
    """The text with its control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _summary(claims: Sequence[Claim]) -> str:
    """The counts, and whether the verification passed."""
    counts = Counter(claim.verdict for claim in claims)
    text = (
        f"Of {len(claims)} claims: {counts[HOLDS]} hold, {counts[DIFFERS]} differ, "
        f"{counts[UNRESOLVED]} not resolved."
    )
    if failed := [claim.title for claim in claims if claim.fails]:
        return f"{text} Failed: {'; '.join(failed)}."
    return f"{text} Passed: nothing contradicts a theorem or an exact value."


def as_text(claims: Sequence[Claim], width: int = 120) -> str:
    """A table whose cells are wrapped to fit."""
    widths = [round(share * (min(max(width, 80), 160) - 9)) for share in _SHARES]

    def row(*cells: str) -> str:
        columns = [
            textwrap.wrap(_printable(cell), size, break_on_hyphens=False)
            for cell, size in zip(cells, widths, strict=True)
        ]
        lines = zip_longest(*columns, fillvalue="")
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    rule = "  ".join("-" * size for size in widths)
    body = "\n\n".join(
        row(c.title, c.paper, c.measured, c.uncertainty, c.verdict + ": FAILED" * c.fails)
        for c in claims
    )
    head = row("claim", "the paper says", "we measure", "uncertainty", "verdict")
    return "\n".join([head, rule, body, rule, _summary(claims)])


def _finite(case: Case) -> Row:
    return {k: v if isinstance(v, str) or math.isfinite(v) else None for k, v in vars(case).items()}


def as_json(claims: Sequence[Claim], folder: Path) -> dict[str, Any]:
    """The claims and their cases, for JSON. A number that is unknown or infinite is null."""
    return {
        "format": _VERDICT_FORMAT,
        "tables": str(folder),
        "passed": not any(claim.fails for claim in claims),
        "claims": [c.to_row() | {"cases": list(map(_finite, c.cases))} for c in claims],
    }


def write_claims(path: str | Path, claims: Sequence[Claim]) -> None:
    """Write claims.csv."""
    write_table(path, "claims", [claim.to_row() | {"fails": int(claim.fails)} for claim in claims])


def read_claims(folder: Path) -> list[Claim]:
    """Read what `write_claims` wrote. The cases are not kept."""
    return [
        Claim(row["claim"], binding=bool(row["fails"]), **without(row, "claim", "fails"))
        for row in read_table(folder, "claims").to_dict("records")
    ]


def require_pass(claims: Sequence[Claim]) -> None:
    """Raise a RunError if the verification fails."""
    if any(claim.fails for claim in claims):
        raise RunError(_summary(claims))


def tests_the_paper(claims: Sequence[Claim]) -> bool:
    """Whether the run resolves any claim. One of the user's own estimates does not."""
    return any(c.verdict == DIFFERS or (c.verdict == HOLDS and c.key != "tables") for c in claims)


def _verdicts(claims: Sequence[Claim]) -> Iterator[str]:
    holding = {claim.key for claim in claims if claim.verdict == HOLDS}
    yield _summary(claims)
    if holding >= _THEOREMS:
        yield "The paper's theorems on bias and variance hold on every model tried."
    if holding >= {"rate-1", "rate-2"}:
        yield "A correct code can give each of its fitted rates, whose steps it does not list."
    yield from (f"Differs: {c.title}: {c.measured}." for c in claims if c.verdict == DIFFERS)


def _estimates(tables: Path) -> Iterator[str]:
    estimates, about = read_table(tables, "estimates"), read_table(tables, "experiments")
    for row in records(estimates.merge(about[["experiment", "parameter"]]))[:_MOST_ESTIMATES]:
        place = f" at {row.parameter} = {row.parameter_value:g}" if row.parameter else ""
        response = Response(row.observable, row.forcing, row.value, error=row.error)
        yield f"{row.experiment}{place}: {response.with_total_error()}"
    if len(estimates) > _MOST_ESTIMATES:
        yield f"estimates.csv has {len(estimates) - _MOST_ESTIMATES} more."


def findings(claims: Sequence[Claim], warnings: Sequence[str], tables: Path, **places: str) -> str:
    """The last lines of a run. They end with the folder of `tables`, and its other `places`."""
    lines = [
        *(f"Warning: {warning}" for warning in warnings),
        *(_verdicts(claims) if tests_the_paper(claims) else ()),
        *_estimates(tables),
        f"Tables: {tables}",
        *(f"{what.capitalize()}: {where}" for what, where in places.items()),
    ]
    return "".join(f"{_printable(line)}\n" for line in lines)
