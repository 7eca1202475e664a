"""The style of every figure, and files that are the same bytes each time."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import math
import textwrap
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import matplotlib.style
from matplotlib import font_manager
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.text import Text

from linresp.files import write_atomically

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#666666"

_FONTS = ["STIXGeneral", "DejaVu Sans"]
_SETTINGS: dict[str, Any] = {
    "font.family": _FONTS,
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


def palette(*first: str) -> dict[Any, Look]:
    """Name → look. These names have the first looks, and each new name takes the next."""
    looks = map(nth_look, itertools.count())
    return defaultdict(looks.__next__, zip(first, looks, strict=False))


def square_grid(count: int) -> tuple[int, int]:
    """The rows and columns of the squarest grid that holds so many panels."""
    columns = math.ceil(math.sqrt(count))
    return math.ceil(count / columns), columns


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


@functools.cache
def _font_with(letter: str) -> str | None:
    """The name of one of our fonts that has the letter, or else of any installed one."""
    fonts = font_manager.fontManager.ttflist
    plain = {f.name for f in fonts if (f.weight, f.style, f.stretch) == (400, "normal", "normal")}
    # The last resort has a box for every letter.
    for name in [*_FONTS, *sorted(n for n in plain if "LastResort" not in n.replace(" ", ""))]:
        with contextlib.suppress(OSError, RuntimeError):
            file = font_manager.findfont(font_manager.FontProperties(family=[name]))
            if font_manager.get_font(file).get_char_index(ord(letter)):
                return name
    return None


def _find_fonts(text: Text) -> None:
    """Give the text fonts for all its letters. One that no font has is written as <U+4E2D>."""
    words = text.get_text()
    fonts = {letter: _font_with(letter) for letter in sorted(set(words) - {"\n"})}
    # Beside mathematics, Matplotlib takes no other font.
    usable = _FONTS[:1] if text.get_parse_math() and is_math_text(words) else fonts.values()
    missing = [ord(letter) for letter, font in fonts.items() if not font or font not in usable]
    text.set_text(words.translate({code: f"<U+{code:04X}>" for code in missing}))
    text.set_fontfamily(list(dict.fromkeys([*_FONTS, *filter(None, usable)])))


def make_legible(text: Text, inches: float) -> float:
    """Show a user's text as it is, in lines no wider than this. Returns its height in inches."""
    text.set_parse_math(False)
    _find_fonts(text)
    words, dpi = text.get_text(), matplotlib.rcParams["figure.dpi"]
    letters = len(words)
    while (box := text.get_window_extent()).width > inches * dpi:
        letters = min(letters - 1, int(letters * inches * dpi / box.width))
        text.set_text(textwrap.fill(words, letters))
    return box.height / dpi


def styled() -> contextlib.AbstractContextManager[None]:
    """A context that sets our style whatever the user's matplotlibrc says."""
    return matplotlib.style.context(["default", _SETTINGS])


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format of the path's suffix."""
    for text in figure.findobj(Text):
        _find_fonts(text)
    suffix, buffer = path.suffix.lower(), io.BytesIO()
    figure.savefig(buffer, format=suffix[1:], metadata=_FORMATS[suffix])
    write_atomically(path, buffer.getvalue())
