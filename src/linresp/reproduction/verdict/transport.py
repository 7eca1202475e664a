"""Our own claims on transport. The paper makes none, so a run has only those that it tests."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from linresp.inputs.text import counted
from linresp.reproduction.verdict.agreement import with_limits, z_scores
from linresp.reproduction.verdict.claim import Case, Claim, decide, value_span, widest
from linresp.reproduction.verdict.run import Run
from linresp.reproduction.views import comparisons, cost_curves, records, row_names
from linresp.reproduction.wording import distinct, span
from linresp.result.response import NORMAL_95

_OURS = "nothing: this claim is ours"
_EXACT = Claim("transport-exact", "Ours: transport against exact values", _OURS, True)
_SIMULATED = Claim("transport-simulated", "Ours: transport against another code", _OURS)
_PUBLISHED = Claim("transport-published", "Ours: transport against published values", _OURS)
_COST = Claim("transport-cost", "Ours: size favours finite differences", _OURS)


def _compared(claim: Claim, pairs: pd.DataFrame, theirs: str) -> Claim:
    """Judge gaps. One differs only beyond our bounds on the biases and both samplings' noise."""
    stderr = np.hypot(pairs["stderr"], pairs["stderr_theirs"].fillna(0))
    z = z_scores(pairs["gap"], stderr, pairs["step_error"] + pairs["truncation_error"])
    names = row_names(pairs, "{experiment}, {quantity}, {parameter} = {parameter_value:g}")
    cases = [
        Case(row.name, row.gap, row.margin, decide(row.agree, row.beyond and not row.agree))
        for row in records(with_limits(pairs.assign(z=z, name=names)))
    ]
    measured = (
        f"agreement in {pairs['agree'].sum()} of {counted(len(pairs), 'value')} "
        f"({distinct(pairs['source_theirs'])}; {distinct(pairs['model'])}; "
        f"at size {span(pairs['parameter_value'], None)})"
    )
    shares = span(100 * pairs["error"] / pairs["value_theirs"].abs(), 1)
    return claim.judged(measured, f"ours is {shares}%{theirs}", cases)


def _gains(scaling: pd.DataFrame) -> Iterator[Case]:
    """The power of the size by which `windowed` loses ground to each finite difference."""
    for experiment, rows in scaling.groupby("experiment"):
        curves = {name: own.iloc[[0, -1]] for name, own in cost_curves(rows).items()}
        for name, own in curves.items():
            ends = pd.concat([curves["windowed"], own])
            growth = math.log(own.index[1] / own.index[0])
            if own["epsilon"].notna().all() and growth > 0 and (ends["variance"] > 0).all():
                power = np.dot(np.log(ends["needed_operations"]), [-1, 1, 1, -1]) / growth
                error = NORMAL_95 * math.hypot(*ends["variance_stderr"] / ends["variance"]) / growth
                verdict = decide(power > error, power < -error)
                yield Case(f"{experiment}, {name}", power, error, verdict)


def transport_claims(run: Run) -> Iterator[Claim]:
    """Judge the claims. An exact value has a standard error of 0, and a published one has none."""
    pairs = comparisons(run.tables)
    stderr = pairs["stderr_theirs"]
    for claim, chosen, theirs in (
        (_EXACT, stderr == 0, ""),
        (_SIMULATED, stderr > 0, "; theirs omits its biases"),
        (_PUBLISHED, stderr.isna(), "; theirs is not given"),
    ):
        if chosen.any():
            yield _compared(claim, pairs[chosen], theirs)
    scaling = run.tables["scaling"]
    if cases := list(_gains(scaling)):
        measured = (
            "the cost of windowed over that of a finite difference grows as the size to the power "
            f"{value_span(cases, decimals=1)} (sizes {span(scaling['parameter_value'], None)})"
        )
        yield _COST.judged(measured, f"{widest(cases)} (95%)", cases)
