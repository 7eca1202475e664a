"""All the figures of a run, from its tables alone."""

from __future__ import annotations

from pathlib import Path

from linresp.inputs import parse_choice, parse_run_name
from linresp.plotting.style import styled
from linresp.reproduction.figures import applications, paper
from linresp.reproduction.study.csv_files import read_table
from linresp.reproduction.study.fields import KINDS, SIZE_KINDS
from linresp.reproduction.study.plan import ALL_TABLES, TRANSPORT, figure_names
from linresp.reproduction.views import joined, records

_FIGURES = {
    "response": paper.draw_response,
    "error": paper.draw_error,
    "slopes": paper.draw_orders,
    "ranges": paper.draw_ranges,
    "orders": paper.draw_orders,
    "variance": paper.draw_variance,
    "centring": paper.draw_centring,
    "horizon": paper.draw_horizon,
    "cost": applications.draw_cost,
    "sweep": applications.draw_sweep,
    "estimate": applications.draw_estimate,
}


def draw_run(tables: Path, figures: Path) -> None:
    """Read the folder `tables`, and write each figure to the folder `figures`."""
    frames = joined({name: read_table(tables, name) for name in ALL_TABLES})
    with styled():
        for about in records(frames["experiments"]):
            name = about.experiment
            own = {table: frame[frame["experiment"] == name] for table, frame in frames.items()}
            kind = parse_choice(about.kind, f"The kind of {name!r} in {tables}", KINDS)
            for figure, stem in figure_names(parse_run_name(name), kind).items():
                _FIGURES[figure](about, own).save(figures, stem)
        if frames["experiments"]["kind"].isin(SIZE_KINDS).any():
            applications.draw_transport(frames).save(figures, TRANSPORT)
