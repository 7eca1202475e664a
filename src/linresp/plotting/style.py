"""The style of every figure, and files that are the same bytes each time."""

from __future__ import annotations

import contextlib
import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import matplotlib.style
from matplotlib.figure import Figure

from linresp.files import write_atomically

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#666666"

_SETTINGS: dict[str, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "svg.hashsalt": "linresp",
}
#: Suffix → the metadata that would otherwise hold a date or a version.
_FORMATS: dict[str, dict[str, None]] = {
    ".pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    ".png": {"Software": None},
    ".svg": {"Date": None, "Creator": None},
}


@dataclass(frozen=True)
class Look:
    """How one series is drawn."""

    colour: str
    marker: str = ""
    line: Literal["-", "--", "-.", ":", "none"] = "-"
    filled: bool = False


LOOKS = (
    Look(BLUE, "o"),
    Look(VERMILION, "s"),
    Look(GREEN, "o", "--", filled=True),
    Look(PURPLE, "^", "-."),
    Look(BLACK, "D", ":"),
    Look(ORANGE, "v", "--", filled=True),
    Look(SKY, "P", "-."),
)
GUIDE, OTHER_GUIDE = Look(GREY, line="--"), Look(GREY, line=":")


def nth_look(index: int) -> Look:
    """Past the end of the palette, colours return with other markers."""
    turn, place = divmod(index, len(LOOKS))
    look = LOOKS[place]
    return Look(look.colour, "X<>"[turn % 3], look.line) if turn else look


def square_grid(count: int) -> tuple[int, int]:
    """The rows and columns of the squarest grid that holds so many panels."""
    columns = math.ceil(math.sqrt(count))
    return math.ceil(count / columns), columns


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def styled() -> contextlib.AbstractContextManager[None]:
    """A context that sets our style whatever the user's matplotlibrc says."""
    return matplotlib.style.context(["default", _SETTINGS])


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format of the path's suffix."""
    suffix, buffer = path.suffix.lower(), io.BytesIO()
    figure.savefig(buffer, format=suffix[1:], metadata=_FORMATS[suffix])
    write_atomically(path, buffer.getvalue())
