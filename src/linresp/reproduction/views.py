"""Tables joined and arranged as the figures, the verdict and the report all need them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import pandas as pd

from linresp.reproduction.study.fields import OURS
from linresp.result import NORMAL_95, Response

Tables = Mapping[str, pd.DataFrame]
#: The columns that say what a value of `transport` is a value of.
PLACE = ["experiment", "observable", "forcing", "parameter_value"]
_ENTRY = r"^(?P<profile>.*)\[(?P<site>-?\d+)\]$"


def timed_costs(tables: Tables) -> pd.DataFrame:
    """The table `cost`, with the median seconds from `cost_times` where there are any."""
    times = tables["cost_times"][["experiment", "estimator", "budget", "seconds"]]
    return tables["cost"].merge(times, how="left")


def _described(tables: Tables) -> pd.DataFrame:
    about = tables["experiments"][["experiment", "model", "parameter", "response_label"]]
    rows = tables["transport"].merge(about, on="experiment")
    return rows.join(rows["observable"].astype(str).str.extract(_ENTRY))


def coefficients(tables: Tables) -> pd.DataFrame:
    """The rows of `transport` outside profiles, each with the name of its `quantity`."""
    rows = _described(tables).query("site.isna()")
    pairs = zip(rows["observable"], rows["forcing"], strict=True)
    titles = pd.Series([Response(*pair, 0).title for pair in pairs], rows.index, dtype=str)
    is_first = titles == titles.groupby(rows["experiment"]).transform("first")
    is_labelled = is_first & (rows["response_label"] != "")
    return rows.assign(quantity=titles.mask(is_labelled, rows["response_label"]))


def profiles(tables: Tables) -> pd.DataFrame:
    """The entries of observables with one index, at each experiment's largest size."""
    rows = _described(tables).query("site.notna()").astype({"site": float})
    largest = rows.groupby("experiment")["parameter_value"].transform("max")
    return rows[rows["parameter_value"] == largest]


def comparisons(tables: Tables) -> pd.DataFrame:
    """Our coefficients beside others' at the same size, whose columns end in `_theirs`.

    They `agree` if the gap is within our total error plus their 95% interval, if they give one.
    """
    rows = coefficients(tables)
    theirs = rows[rows["source"] != OURS][[*PLACE, "source", "value", "stderr"]]
    pairs = rows[rows["source"] == OURS].merge(theirs, on=PLACE, suffixes=("", "_theirs"))
    gap = pairs["value"] - pairs["value_theirs"]
    margin = pairs["error"] + NORMAL_95 * pairs["stderr_theirs"].fillna(0)
    return pairs.assign(gap=gap, margin=margin, agree=gap.abs() <= margin)


def cost_curves(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """One experiment's rows of `scaling` by estimator and push, in order of size."""
    for _, own in rows.groupby(["estimator", "epsilon"], sort=False, dropna=False):
        name, push = own[["estimator", "epsilon"]].iloc[0]
        label = name if pd.isna(push) else f"{name}, ε = {push:g}"
        yield label, own.sort_values("parameter_value", kind="stable")
