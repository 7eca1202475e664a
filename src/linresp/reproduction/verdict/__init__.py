"""The paper's claims, judged on a run's tables."""

from __future__ import annotations

from pathlib import Path

from linresp.errors import RunError
from linresp.reproduction.verdict import agreement, published, theorems
from linresp.reproduction.verdict.claim import Claim
from linresp.reproduction.verdict.run import Run, load_run
from linresp.reproduction.verdict.transport import transport_claims


def judge(run: Run, committed: Path | None = None) -> list[Claim]:
    """Judge every claim. If `committed` is another folder of tables, compare the run with it."""
    claims = [
        theorems.consistency(run),
        theorems.proved_order(run, 1, "h", "euler/plain"),
        theorems.proved_order(run, 2, "h²", "the modified weight"),
        theorems.correction(run),
        *(theorems.bounded_variance(run, order) for order in (1, 2)),
        theorems.finite_horizon(run),
        *(published.published_rate(run, order) for order in (1, 2)),
        published.both_rates(run),
        published.first_order_can_win(run),
        published.optimal_centring(run),
        theorems.taylor_order(run),
        agreement.samples_against_exact(run),
        agreement.sweeps_against_known(run),
        *transport_claims(run),
        agreement.tables_agree(run),
    ]
    if committed is not None and committed.is_dir() and not committed.samefile(run.folder):
        try:
            claims.append(agreement.against_committed(run, load_run(committed)))
        except RunError as error:
            claims.append(agreement.COMPARISON.untested(str(error)))
    return claims
