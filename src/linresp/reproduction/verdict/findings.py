"""A run's last lines: what it found, what to doubt, and where to read on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pandas as pd

from linresp.reproduction.verdict.claim import DIFFERS, HOLDS, Claim
from linresp.reproduction.verdict.output import printable, summary
from linresp.result import Response

THEOREMS = ("consistency", "order-1", "order-2", "variance-1", "variance-2", "horizon")
_MOST_ESTIMATES = 8


def tests_the_paper(claims: Sequence[Claim]) -> bool:
    """A run of the user's own estimates resolves no claim, and has no use for their table."""
    return any(c.verdict == DIFFERS or (c.verdict == HOLDS and c.key != "tables") for c in claims)


def _verdicts(claims: Sequence[Claim]) -> Iterator[str]:
    found = {claim.key: claim for claim in claims}
    yield summary(claims)
    if all(found[key].verdict == HOLDS for key in THEOREMS):
        yield "The paper's theorems on bias and variance hold on every model tried."
    if all(found[key].verdict == HOLDS for key in ("rate-1", "rate-2")):
        yield "A correct code can give each of its fitted rates, whose steps it does not list."
    yield from (f"Differs: {c.title}: {c.measured}." for c in claims if c.verdict == DIFFERS)


def _estimates(estimates: pd.DataFrame, about: pd.DataFrame) -> Iterator[str]:
    parameters = dict(zip(about["experiment"], about["parameter"], strict=True))
    for row in estimates.head(_MOST_ESTIMATES).to_dict("records"):
        name, parameter = row["experiment"], parameters[row["experiment"]]
        place = f" at {parameter} = {row['parameter_value']:g}" if parameter else ""
        response = Response(row["observable"], row["forcing"], row["value"], error=row["error"])
        yield f"{name}{place}: {response.with_total_error()}"
    if len(estimates) > _MOST_ESTIMATES:
        yield f"estimates.csv has {len(estimates) - _MOST_ESTIMATES} more."


def findings(
    claims: Sequence[Claim],
    tables: dict[str, pd.DataFrame],
    warnings: Sequence[str],
    places: dict[str, str],
) -> str:
    """`places` says where each kind of product is."""
    lines = [
        *(f"Warning: {warning}" for warning in warnings),
        *(_verdicts(claims) if tests_the_paper(claims) else ()),
        *_estimates(tables["estimates"], tables["experiments"]),
        *(f"{what}: {where}" for what, where in places.items()),
    ]
    return "".join(f"{printable(line)}\n" for line in lines)
