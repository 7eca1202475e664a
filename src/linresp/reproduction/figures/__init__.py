"""All the figures of a run, from its tables alone."""

from __future__ import annotations

from pathlib import Path

from linresp.inputs import parse_choice, parse_run_name
from linresp.plotting.style import styled
from linresp.reproduction.figures.applications import (
    draw_cost,
    draw_estimate,
    draw_sweep,
    draw_transport,
)
from linresp.reproduction.figures.canvas import Study
from linresp.reproduction.figures.paper import (
    draw_centring,
    draw_error,
    draw_horizon,
    draw_orders,
    draw_ranges,
    draw_response,
    draw_variance,
)
from linresp.reproduction.study.csv_files import read_table
from linresp.reproduction.study.fields import KINDS, SIZE_KINDS
from linresp.reproduction.study.plan import ALL_TABLES, TRANSPORT, figure_names

_FIGURES = {
    "response": draw_response,
    "error": draw_error,
    "slopes": draw_orders,
    "ranges": draw_ranges,
    "orders": draw_orders,
    "variance": draw_variance,
    "centring": draw_centring,
    "horizon": draw_horizon,
    "cost": draw_cost,
    "sweep": draw_sweep,
    "estimate": draw_estimate,
}


def draw_run(tables: Path, figures: Path) -> None:
    """Read the folder `tables`, and write each figure to the folder `figures`."""
    frames = {name: read_table(tables, name) for name in ALL_TABLES}
    with styled():
        for row in frames["experiments"].to_dict("records"):
            name = row["experiment"]
            own = {table: frame[frame["experiment"] == name] for table, frame in frames.items()}
            study = Study(row, own)
            kind = parse_choice(row["kind"], f"The kind of {name!r} in {tables}", KINDS)
            for stem, figure in figure_names(parse_run_name(name), kind).items():
                _FIGURES[figure](study).save(figures, stem)
        if frames["experiments"]["kind"].isin(SIZE_KINDS).any():
            draw_transport(frames).save(figures, TRANSPORT)
