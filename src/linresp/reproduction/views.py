"""Tables joined and arranged as the figures, the verdict and the report all need them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linresp.estimators.moments import Array
from linresp.reproduction.rates import Rate, all_ranges, fit_asymptotic_rate
from linresp.reproduction.study.fields import OURS
from linresp.result import Response
from linresp.result.response import NORMAL_95

Tables = dict[str, pd.DataFrame]
#: The columns that say which method a row belongs to.
METHOD = ["experiment", "scheme", "weight"]
#: The columns that say what a value of `transport` is a value of.
PLACE = ["experiment", "observable", "forcing", "parameter_value"]
_NAMES = {
    "euler/plain": "Algorithm 1",
    "taylor2/modified": "Algorithm 2",
    "taylor2/modified-uncorrected": "Algorithm 2, uncorrected",
}
_ENTRY = r"^(?P<profile>.*)\[(?P<site>-?\d+)\]$"


def records(table: pd.DataFrame) -> list[Any]:
    """The table's rows as named tuples."""
    return list(table.itertuples())


def row_names(table: pd.DataFrame, template: str) -> list[str]:
    """A name for each row, from a template that holds the names of columns in braces."""
    return list(map(template.format_map, table.to_dict("records")))


def joined(tables: Tables) -> Tables:
    """The stored tables, with the columns of others that belong beside their rows.

    `experiments` gains the SDE's own values, and `cost` any seconds. `scaling` and `transport` gain
    their experiment's model and labels, and an entry of a `profile` gains its `site`.
    """
    about = tables["experiments"].merge(tables["reference"].drop_duplicates("experiment"), "left")
    labels = about[["experiment", "model", "parameter", "response_label"]]
    transport = tables["transport"].merge(labels)
    return tables | {
        "experiments": about,
        "cost": tables["cost"].merge(tables["cost_times"], "left"),
        "scaling": tables["scaling"].merge(labels),
        "transport": transport.join(transport["observable"].str.extract(_ENTRY)),
    }


@dataclass(frozen=True)
class MethodResults:
    """One method of one experiment, with its rows of the tables `samples` and `exact`.

    Attributes:
        method: the scheme and the weight, as a config writes them.
        about: its row of `experiments`, joined to its asymptotic fit in `rates` if it has one.
    """

    method: str
    about: Any
    samples: pd.DataFrame
    exact: pd.DataFrame

    @property
    def name(self) -> str:
        """The experiment and the method, by which its rows are found."""
        return f"{self.about.experiment}, {self.method}"

    @property
    def label(self) -> str:
        """The name under which the method is shown: the paper's, if it has one."""
        return _NAMES.get(self.method, self.method)

    @property
    def published(self) -> tuple[float, float]:
        """The paper's rate and its uncertainty, or else NaN."""
        return self.about.published_rate, self.about.published_uncertainty

    def curve(self, infinite: bool = False) -> pd.DataFrame:
        """The exact rows at finite horizons, or else those at the infinite one."""
        return self.exact[np.isinf(self.exact["horizon"]) == infinite]

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """The rates that its exact errors give on every range of steps."""
        about = self.about
        return all_ranges(self.curve(), about.reference, about.clr_variance, self.published)

    def step_errors(self) -> tuple[Array, Array, Array]:
        """The steps, the exact errors as T → ∞, and the solvers' errors."""
        curve = self.curve(infinite=True)
        steps, exact, noise = curve[["step", "exact", "solver_error"]].to_numpy().T
        return steps, exact - self.about.reference, noise + self.about.solver_error

    def fitted(self, fit: Callable[..., Rate] = fit_asymptotic_rate) -> Rate:
        """Fit the rate to the samples themselves, by default as the figure defines it."""
        rows = self.samples
        return fit(rows["step"], rows["error"], rows["stderr"])


def method_results(tables: Tables) -> Iterator[MethodResults]:
    """The results of each method that was sampled, in the order of the table `samples`."""
    fits = tables["rates"].query("basis == 'error' and selection == 'asymptotic'")
    for _, own in tables["samples"].groupby(METHOD, sort=False):
        key = own[METHOD].head(1)
        row = records(key.merge(tables["experiments"]).merge(fits, "left"))[0]
        yield MethodResults(f"{row.scheme}/{row.weight}", row, own, tables["exact"].merge(key))


def coefficients(tables: Tables) -> pd.DataFrame:
    """The rows of `transport` outside profiles, each with the name of its `quantity`."""
    rows = tables["transport"].query("site.isna()")
    titles = [Response(row.observable, row.forcing, 0).title for row in records(rows)]
    names, labels = pd.Series(titles, rows.index, dtype=str), rows["response_label"]
    is_first = names == names.groupby(rows["experiment"]).transform("first")
    return rows.assign(quantity=names.mask(is_first & (labels != ""), labels))


def profiles(tables: Tables) -> pd.DataFrame:
    """The entries of observables with one index, at each experiment's largest size."""
    rows = tables["transport"].query("site.notna()").astype({"site": float})
    largest = rows.groupby("experiment")["parameter_value"].transform("max")
    return rows[rows["parameter_value"] == largest]


def comparisons(tables: Tables) -> pd.DataFrame:
    """Our coefficients beside others' at the same size, whose columns end in `_theirs`.

    They `agree` if the gap is within our total error plus their 95% interval, if they give one.
    """
    rows = coefficients(tables)
    is_ours = rows["source"] == OURS
    pairs = rows[is_ours].merge(rows[~is_ours], on=PLACE, suffixes=("", "_theirs"))
    gap = pairs["value"] - pairs["value_theirs"]
    margin = pairs["error"] + NORMAL_95 * pairs["stderr_theirs"].fillna(0)
    return pairs.assign(gap=gap, margin=margin, agree=gap.abs() <= margin)


def cost_curves(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """One experiment's rows of `scaling` by estimator and push, indexed by the increasing size."""
    names = [
        row.estimator if pd.isna(row.epsilon) else f"{row.estimator}, ε = {row.epsilon:g}"
        for row in records(rows)
    ]
    groups = rows.set_index("parameter_value").groupby(names, sort=False)
    return {str(name): own.sort_index(kind="stable") for name, own in groups}
