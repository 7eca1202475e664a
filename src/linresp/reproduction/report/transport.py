"""The numbers of the report's page on transport, already written as text."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from linresp.reproduction.sizes import PLACE, coefficients, comparisons, cost_curves
from linresp.reproduction.study.fields import OURS
from linresp.reproduction.study.plan import TRANSPORT
from linresp.reproduction.verdict.claim import fixed, rounded, span
from linresp.reproduction.verdict.run import Run
from linresp.result import NORMAL_95

Data = dict[str, Any]
#: What fits in one table on a page.
_MOST_ROWS = 30


def _written(value: float, error: float) -> str:
    """To the second digit of its error, if it has one."""
    if not error > 0:
        return f"{value:.5g}".replace("-", "−")
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{fixed(value, decimals)} ± {fixed(error, decimals)}"


def _places(run: Run) -> Iterator[Data]:
    """For each coefficient and size, our value and the others'."""
    rows, pairs = coefficients(run.tables), comparisons(run.tables)
    rows = rows.assign(order=rows.groupby(PLACE[:-1], sort=False).ngroup())
    agreeing = pairs[pairs["agree"]].groupby(PLACE)["source_theirs"].agg(list).to_dict()
    for place, own in rows.sort_values(["order", "parameter_value"], kind="stable").groupby(
        PLACE, sort=False
    ):
        first, size = own.iloc[0], own["parameter_value"].iloc[0]
        ours, theirs = own[own["source"] == OURS], own[own["source"] != OURS]
        others = [
            {"source": source, "value": _written(value, NORMAL_95 * stderr)}
            for source, value, stderr in theirs[["source", "value", "stderr"]].to_numpy()
        ]
        # Two other sources can be set against each other, if one has an error bar.
        is_pair = len(theirs) == 2 and (noise := math.hypot(*theirs["stderr"].fillna(0))) > 0
        yield {
            **{key: first[key] for key in ("experiment", "model", "quantity")},
            "size": "∞" if math.isinf(size) else f"{size:g}",
            "ours": _written(*ours[["value", "error"]].iloc[0]) if len(ours) else None,
            "estimator": ours["estimator"].iloc[0] if len(ours) else "",
            "warned": bool(any(ours["warnings"])),
            "others": others,
            "agreeing": agreeing.get(place, []),
            "apart": fixed(abs(theirs["value"].diff().iloc[1]) / noise, 1) if is_pair else None,
        }


def _trends(run: Run) -> Iterator[Data]:
    """How each coefficient changes from the smallest size to the largest."""
    rows = coefficients(run.tables).query("source == @OURS")
    for _, own in rows.groupby(PLACE[:-1], sort=False):
        small, large = (own.sort_values("parameter_value", kind="stable").iloc[k] for k in (0, -1))
        change, error = large["value"] - small["value"], large["error"] + small["error"]
        if len(own) > 1:
            yield {
                **{key: small[key] for key in ("experiment", "model")},
                "sizes": span(own["parameter_value"], None),
                "trend": "falls" if change < -error else "rises" if change > error else "level",
                "ratio": rounded(large["value"] / small["value"]) if small["value"] else "unknown",
            }


def _cost(run: Run, rows: pd.DataFrame) -> Data:
    first, curves = rows.iloc[0], dict(cost_curves(rows))
    costs = {
        name: own.set_index("parameter_value")["needed_operations"] for name, own in curves.items()
    }
    sizes = costs["windowed"].index
    return {
        "model": run.about[first["experiment"]]["model"],
        **{key: f"{first[key]:g}" for key in ("step", "horizon", "burn_in", "samples")},
        "window": f"{rows['window'].max():g}",
        "largest": f"{sizes[-1]:g}",
        "clr": span(costs["clr"] / costs["windowed"], 1),
        "pushes": [
            {
                "push": f"{own['epsilon'].iloc[0]:g}",
                "beaten": [f"{size:g}" for size in sizes[costs["windowed"] < costs[name]]],
                "ratio": rounded((costs["windowed"] / costs[name]).iloc[-1]),
            }
            for name, own in curves.items()
            if own["epsilon"].notna().all()
        ],
        "values": [
            {"name": name, "value": _written(last["value"], last["high"] - last["value"])}
            for name, last in ((name, own.iloc[-1]) for name, own in curves.items())
        ],
    }


def describe_transport(run: Run) -> Data | None:
    """None if the run has no experiment that varies a size."""
    places, costs = list(_places(run)), run.tables["scaling"].groupby("experiment", sort=False)
    if not places and not len(costs):
        return None
    return {
        "figures": {TRANSPORT: TRANSPORT},
        "rows": places[:_MOST_ROWS],
        "omitted": max(0, len(places) - _MOST_ROWS),
        "trends": list(_trends(run)),
        "cost": next((_cost(run, rows) for _, rows in costs), None),
    }
