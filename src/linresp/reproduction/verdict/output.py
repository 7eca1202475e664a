"""The claims as a table for the terminal, as JSON and as CSV."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from linresp.errors import RunError
from linresp.reproduction.study.csv_files import read_table, write_table
from linresp.reproduction.verdict.claim import DIFFERS, HOLDS, UNRESOLVED, Claim

VERDICT_FORMAT = 1
_HEADINGS = ("claim", "the paper says", "we measure", "uncertainty", "verdict")
_SHARES = (0.14, 0.19, 0.38, 0.17, 0.12)


def printable(text: str) -> str:
    """With control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def summary(claims: Sequence[Claim]) -> str:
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

    def lines(cells: Sequence[str]) -> list[str]:
        columns = [
            textwrap.wrap(printable(cell), size, break_on_hyphens=False)
            for cell, size in zip(cells, widths, strict=True)
        ]
        rows = zip_longest(*columns, fillvalue="")
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    rule = lines(["-" * size for size in widths])
    table = lines(_HEADINGS) + rule
    for c in claims:
        verdict = f"{c.verdict}: FAILED" if c.fails else c.verdict
        table += [*lines((c.title, c.paper, c.measured, c.uncertainty, verdict)), ""]
    return "\n".join([*table[:-1], *rule, summary(claims)])


def _record(claim: Claim) -> dict[str, Any]:
    cells = {key: getattr(claim, key) for key in ("title", "paper", "measured", "uncertainty")}
    return {"claim": claim.key, **cells, "verdict": claim.verdict, "fails": claim.fails}


def as_json(claims: Sequence[Claim], folder: Path) -> dict[str, Any]:
    """With each claim's cases. A number that is unknown or infinite is null."""

    def cases(claim: Claim) -> list[dict[str, Any]]:
        return [
            {k: v if isinstance(v, str) or math.isfinite(v) else None for k, v in asdict(c).items()}
            for c in claim.cases
        ]

    return {
        "format": VERDICT_FORMAT,
        "tables": str(folder),
        "passed": not any(claim.fails for claim in claims),
        "claims": [{**_record(claim), "cases": cases(claim)} for claim in claims],
    }


def write_claims(path: str | Path, claims: Sequence[Claim]) -> None:
    """Write claims.csv."""
    rows = [{**_record(claim), "fails": int(claim.fails)} for claim in claims]
    write_table(path, "claims", pd.DataFrame(rows))


def read_claims(folder: Path) -> list[Claim]:
    """What `write_claims` wrote. The cases are not kept."""
    return [
        Claim(
            row["claim"],
            row["title"],
            row["paper"],
            bool(row["fails"]),
            *(row[key] for key in ("measured", "uncertainty", "verdict")),
        )
        for row in read_table(folder, "claims").to_dict("records")
    ]


def require_pass(claims: Sequence[Claim]) -> None:
    """Raise a RunError if the verification fails."""
    if any(claim.fails for claim in claims):
        raise RunError(summary(claims))
