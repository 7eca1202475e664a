"""What `estimate` and `reference` return."""

from __future__ import annotations

import html
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.inputs.text import listed
from linresp.model.keyed import entry_names
from linresp.model.quantities import Profile

if TYPE_CHECKING:
    import pandas as pd

    from linresp.plotting.responses import Panel

_RESULT_FORMAT = 1
#: What a relative tolerance is a share of, for a response that cannot be told from 0.
NATURAL_SIZE = "natural size"
#: What stands for the estimator where a solver answered in its place.
SOLVER = "reference"
#: The normal law's 97.5% quantile.
NORMAL_95 = 1.959963984540054
#: A longer profile is printed at this many even places.
_MOST_PRINTED = 21
#: Of a gradient, this many entries are printed.
_LARGEST = 10


def half_width(stderr: Any, samples: int) -> Any:
    """Half of a 95% interval. Student's quantile comes from its series, to spare SciPy's import."""
    z, freedom = NORMAL_95, samples - 1
    if freedom < 30:
        from scipy.special import stdtrit

        return stderr * float(stdtrit(freedom, 0.975))
    return stderr * (
        z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
    )


def _digits(value: float, error: float) -> int:
    """Enough significant digits of the value to show two of its error."""
    if not error:
        return 10
    size, doubt = (math.floor(math.log10(x)) for x in (max(abs(value), error), error))
    return min(size - doubt + 2, 16)


@dataclass(frozen=True)
class Response:
    """One observable's response to one forcing. A field that does not apply is None.

    Attributes:
        observable, forcing: their labels, such as "T[3]" or "W[0, 1]" for an entry.
        value, stderr: the response and its standard error.
        variance: that of one trajectory's estimator.
        low, high: the 95% interval of the sampling error.
        mean, mean_error: the observable's own average, and its total error.
        step_error, truncation_error, sampling_error: with a tolerance, the parts of the error.
        error: their sum, or from `reference` the solver's own.
        push_error: the part of `truncation_error` that comes from a finite push.
        tolerance, held_to: the error that a relative tolerance allowed, and what it is a share of.
        is_solved: whether a solver answered a request with a tolerance.

    Example:
        >>> linresp.Response("position", "push", 0.5, stderr=0.01).to_dict()
        {'observable': 'position', 'forcing': 'push', 'value': 0.5, 'stderr': 0.01}
    """

    observable: str
    forcing: str
    value: float
    stderr: float | None = None
    variance: float | None = None
    low: float | None = None
    high: float | None = None
    mean: float | None = None
    error: float | None = None
    step_error: float | None = None
    truncation_error: float | None = None
    sampling_error: float | None = None
    push_error: float | None = None
    mean_error: float | None = None
    tolerance: float | None = None
    held_to: str | None = None
    is_solved: bool = field(default=False, repr=False)

    def to_row(self) -> dict[str, Any]:
        """The fields that apply, as a row of a table or for JSON."""
        return {k: v for k, v in vars(self).items() if v is not None and k != "is_solved"}

    to_dict = to_row

    @property
    def title(self) -> str:
        """The words for what the value is, such as 'response of x to push'."""
        return (
            f"response of {self.observable} to {self.forcing}" if self.forcing else self.observable
        )

    def with_total_error(self, name: str = "total error") -> str:
        """Write the value and its total error in one line, for an estimate to a tolerance."""
        error = self.error or 0.0
        value = f"{self.value:#.{_digits(self.value, error)}g}"
        return f"{self.title}: {value} ± {error:.2g} ({name})"

    def __str__(self) -> str:
        if self.stderr is None:
            error = "" if self.error is None else f"  (solver's error {self.error:.1g})"
            return f"{self.title}: {self.value:.10g}{error}"
        digits = _digits(self.value, max(self.stderr, (self.error or 0) / 100))
        lines = [f"{self.title}: {self.value:.{digits}g} ± 0 (every trajectory gave the same)"]
        if self.stderr:
            lines = [
                f"{self.title}: {self.value:#.{digits}g} ± {self.stderr:.2g} (standard error)",
                "95% interval of the sampling error: "
                f"[{self.low:#.{digits}g}, {self.high:#.{digits}g}]",
            ]
        if self.is_solved:
            lines = [self.with_total_error("solver's error")]
        elif self.error is not None:
            step = "(not measured)" if self.step_error is None else f"{self.step_error:.2g}"
            push = "" if self.push_error is None else f" (of which the push {self.push_error:.2g})"
            lines.append(
                f"total error {self.error:.2g} = step {step} + truncation "
                f"{self.truncation_error:.2g}{push} + sampling {self.sampling_error:.2g}"
            )
        if self.held_to == NATURAL_SIZE:
            lines.append(
                f"it cannot be told from 0, so it was held to {self.tolerance:.2g}, which is the "
                "relative tolerance times its natural size"
            )
        if self.mean is not None and self.mean_error is not None:
            mean = f"{self.mean:#.{_digits(self.mean, self.mean_error)}g}"
            lines.append(f"mean of {self.observable}: {mean} ± {self.mean_error:.2g} (total error)")
        return "\n  ".join(lines)


class Derived(Response):
    """A derived value, with the errors of a response. Its name is `observable`, with no forcing."""

    @property
    def name(self) -> str:
        """The value's name under `derived` in the model."""
        return self.observable

    def to_dict(self) -> dict[str, Any]:
        """The fields for JSON. `stderr` and `error` are None where they do not apply."""
        fields = {k: v for k, v in self.to_row().items() if k not in ("observable", "forcing")}
        return {"name": self.name, "value": None, "stderr": None, "error": None} | fields


def cells(response: Response) -> dict[str, str]:
    """A response as a printed row: heading → text, which is empty where it does not apply."""

    def written(number: float | None, digits: int = 2) -> str:
        return "" if number is None else f"{number:.{digits}g}"

    mean, mean_error = response.mean, response.mean_error
    doubt = max(response.stderr, (response.error or 0) / 100) if response.stderr else 0
    return {
        "observable": response.observable,
        "forcing": response.forcing,
        "response": written(response.value, _digits(response.value, doubt)),
        "standard error": written(None if response.is_solved else response.stderr),
        "total error": written(response.error),
        "mean": written(mean, _digits(mean, mean_error) if mean and mean_error else 4),
        "mean's error": written(mean_error),
    }


def _columns(rows: Sequence[Mapping[str, str]]) -> list[list[str]]:
    """The columns that are not empty, each with its heading first."""
    columns = ([name, *(row[name] for row in rows)] for name in (rows[0] if rows else ()))
    return [column for column in columns if any(column[1:])]


def text_table(rows: Sequence[Mapping[str, str]]) -> list[str]:
    """The lines of a table whose columns are aligned."""
    columns = ([t.rjust(width) for t in c] for c in _columns(rows) for width in [max(map(len, c))])
    return ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]


def panels_of(
    points: Iterable[tuple[str, float, Response]], xlabel: str, **look: Any
) -> list[Panel]:
    """A panel for each response among the points, which are (a curve's name, x, the response)."""
    from linresp.plotting.responses import Panel

    by_title, bars = defaultdict(list), "95% interval"
    for name, x, row in points:
        title = row.title.replace("r", "R", 1) if row.forcing else row.title
        margin = row.error if row.error or row.high is None else row.high - row.value
        by_title[title].append((name, x, row.value, margin))
        bars = bars if row.error is None else "total error"
    return [Panel(title, xlabel, own, bars, **look) for title, own in by_title.items()]


class _Block(NamedTuple):
    """The responses of one observable to one forcing, of which either may have entries.

    The observable may be a `profile`, and the forcing a table of this `shape`.
    """

    observable: str
    forcing: str
    rows: list[Response]
    profile: Profile | None
    shape: tuple[int, ...]

    @property
    def leading(self) -> list[Response]:
        """All the rows, or of a gradient the largest."""
        if not self.shape:
            return self.rows
        return sorted(self.rows, key=lambda row: -abs(row.value or 0))[:_LARGEST]

    def heading(self, count: int) -> str:
        """The title of a table that shows so many of the rows."""
        which = f"the {count} largest" if self.shape else count
        some = f" ({which} of {len(self.rows)} entries; --json has all)"
        return f"response of {self.observable} to {self.forcing}{some * (count < len(self.rows))}"

    def __str__(self) -> str:
        if not (self.profile or self.shape):
            return str(self.rows[0])
        rows = self.leading
        rows = [*rows[: -1 : math.ceil((len(rows) - 1) / (_MOST_PRINTED - 1)) or 1], rows[-1]]
        same = (
            {} if self.profile and self.shape else {"forcing" if self.profile else "observable": ""}
        )
        lines = [f"{self.heading(len(rows))}:", *text_table([cells(row) | same for row in rows])]
        if count := sum(row.held_to == NATURAL_SIZE for row in self.rows):
            lines.append(
                f"{count} cannot be told from 0, and were held to a share of their natural size"
            )
        return "\n  ".join(lines)

    def panels(self) -> list[Panel]:
        """Points against the index, or a heat map if the forcing's entries have a second axis."""
        xlabel, at, look = "entry", range(len(self.rows)), {}
        if self.profile and self.shape:
            xlabel = f"entry of {self.forcing}" + ", row by row" * (len(self.shape) > 1)
            look = {"shape": (len(self.profile.entries), -1), "ylabel": "place in the profile"}
        elif self.profile:
            (xlabel, indices), *others = self.profile.ranges.items()
            if others:
                xlabel = f"entry, with {others[-1][0]} running fastest"
            else:
                at = indices
        elif len(self.shape) > 1:
            ylabel = "first index" if len(self.shape) == 2 else "other indices, row by row"
            xlabel, look = "last index", {"shape": (-1, self.shape[-1]), "ylabel": ylabel}
        rows = (replace(r, observable=self.observable, forcing=self.forcing) for r in self.rows)
        points = (("", x, row) for x, row in zip(at, rows, strict=True))
        return panels_of(points, xlabel, is_index=True, **look)


def _blocks(result: Result) -> list[_Block]:
    """The responses, grouped by the observables and forcings that the model declares."""
    profiles = {entry: profile for profile in result.profiles for entry in profile.entries}
    tables = {entry: k for k, shape in result.tables.items() for entry in entry_names(k, shape)}
    blocks: dict[tuple[str, str], _Block] = {}
    for row in result.responses:
        profile, forcing = profiles.get(row.observable), tables.get(row.forcing, row.forcing)
        names = profile.label if profile else row.observable, forcing
        empty = _Block(*names, [], profile, result.tables.get(forcing, ()))
        blocks.setdefault(names, empty).rows.append(row)
    return list(blocks.values())


def leading_rows(result: Result) -> list[Response]:
    """The responses and derived values, but of each gradient only the largest entries."""
    return [*(row for block in _blocks(result) for row in block.leading), *result.derived]


class Gradient(NamedTuple):
    """The responses to each entry of a table, in its shape. An error that does not apply is NaN."""

    value: NDArray[np.float64]
    stderr: NDArray[np.float64]
    error: NDArray[np.float64]


def _one_of(name: str | None, names: Iterable[str], what: str) -> str:
    """The name, which may be left out if there is no choice."""
    names = list(dict.fromkeys(names))
    if name not in names and (name is not None or len(names) != 1):
        wrong = "" if name is None else f", not {name!r}"
        raise InputError(f"Name one {what} ({listed(map(repr, names)) or 'there is none'}){wrong}.")
    return name or names[0]


@dataclass(frozen=True)
class Check:
    """One reason to doubt a run. It has passed if the statistic is within the limit.

    `finding` says what a failure means, and `remedy`, if there is one, what to do about it. If
    pilots chose the settings, they try again within `limits`. Where `ends_sampling`, more
    trajectories would not help. A check that compares values gives, for each response, the error
    that is `detectable`. Where it `is_barrier` that makes the check fail, a solver may help.
    """

    name: str
    statistic: float
    limit: float
    finding: str
    remedy: str = ""
    limits: Mapping[str, float] = field(default_factory=dict, repr=False, compare=False)
    ends_sampling: bool = field(default=False, repr=False)
    detectable: tuple[float, ...] = ()
    is_barrier: bool = field(default=False, repr=False)

    @property
    def passed(self) -> bool:
        """Whether the statistic is within the limit. One that has no value is not."""
        return bool(self.statistic <= self.limit)

    @property
    def warning(self) -> str:
        """The finding and the remedy, as a sentence."""
        return f"{self.finding}; {self.remedy}." if self.remedy else f"{self.finding}."

    def to_dict(self) -> dict[str, Any]:
        """The fields for JSON, which has no infinity. Only a failure has a remedy."""
        detectable = [size if math.isfinite(size) else None for size in self.detectable]
        return {
            "name": self.name,
            "statistic": float(self.statistic) if self.statistic < 1e300 else 1e300,
            "limit": float(self.limit),
            "passed": self.passed,
            "remedy": None if self.passed else self.remedy or None,
            **({"detectable": detectable} if detectable else {}),
        }

    def __str__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        if self.detectable:
            largest = max(self.detectable)
            seen = f"an error of {largest:.2g}" if math.isfinite(largest) else "no error"
            verdict += f", and could have seen {seen}"
        return f"{self.name:20} {self.statistic:10.3g}   limit {self.limit:<8.3g} {verdict}"


@dataclass(frozen=True)
class Curve:
    """The responses at several values of one setting, such as the window or the horizon."""

    setting: str
    points: Sequence[tuple[float, Sequence[Response]]]


@dataclass(frozen=True)
class Result:
    """Every response, the settings really used, the cost, and any reasons for doubt.

    Attributes:
        responses: a Response for each observable and forcing, and for each entry of either.
        settings: the scheme, the estimator, the step and so on.
        path_steps: the steps of all paths, with pilots and burn-in.
        warnings, checks: the reasons for doubt, and every check that was run.
        curve: the responses against the window or the horizon.
        derived: the model's derived values, each with a `name` and a Response's errors.
        profiles: the indexed observables.
        tables: the shape of each forcing that varies a whole table.

    Example:
        >>> model = linresp.Model("x", "-2*x", 1, {"push": 1}, {"x": "x", "square": "x^2"})
        >>> result = linresp.reference(model)
        >>> round(result.response("x").value, 9), len(result.to_dataframe())
        (0.5, 2)
    """

    responses: tuple[Response, ...]
    settings: Mapping[str, Any]
    path_steps: int = 0
    warnings: tuple[str, ...] = ()
    curve: Curve | None = None
    checks: tuple[Check, ...] = ()
    derived: tuple[Derived, ...] = ()
    profiles: tuple[Profile, ...] = field(default=(), repr=False)
    tables: Mapping[str, tuple[int, ...]] = field(default_factory=dict, repr=False)

    @property
    def rows(self) -> tuple[Response, ...]:
        """The responses, and then the derived values."""
        return self.responses + self.derived

    def checked(self, *checks: Check) -> Result:
        """The same result with more checks, and a warning for each that failed."""
        warnings = (*self.warnings, *(check.warning for check in checks if not check.passed))
        return replace(self, warnings=warnings, checks=(*self.checks, *checks))

    def _of(self, observable: str | None) -> dict[str, Response]:
        """One observable's responses, by forcing."""
        name = _one_of(observable, (row.observable for row in self.responses), "observable")
        return {row.forcing: row for row in self.responses if row.observable == name}

    def response(self, observable: str | None = None, forcing: str | None = None) -> Response:
        """The one response with these labels. A label can be left out if there is no choice.

        Raises:
            InputError: unless they name one response. For a whole table, use `gradient`.
        """
        rows = self._of(observable)
        what = "entry, or call `gradient` for all" if forcing in self.tables else "forcing"
        return rows[_one_of(forcing, rows, what)]

    def gradient(self, observable: str | None = None, forcing: str | None = None) -> Gradient:
        """One observable's responses to a forcing that varies a whole table, as arrays.

        Args:
            observable, forcing: their labels. One can be left out if there is no choice.

        Returns:
            `value`, `stderr` and `error` in the table's shape, with NaN where one does not apply.

        Raises:
            InputError: unless they name one observable, or entry of one, and one table.

        Example:
            >>> forcings, table = {"k": {"parameter": "k"}}, {"k": [1, 2]}
            >>> model = linresp.Model("x", "k[0] - k[1]*x", 1, forcings, {"x": "x"}, None, table)
            >>> linresp.reference(model).gradient("x", "k").value.round(6)
            array([ 0.5 , -0.25])
        """
        name = _one_of(forcing, self.tables, "forcing that varies a whole table")
        rows, shape = self._of(observable), self.tables[name]
        numbers = [
            (r.value, r.stderr, r.error) for r in map(rows.__getitem__, entry_names(name, shape))
        ]
        return Gradient(*np.array(numbers, float).T.reshape(3, *shape))

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {
            "format": _RESULT_FORMAT,
            "responses": [response.to_dict() for response in self.responses],
            "derived": [value.to_dict() for value in self.derived],
            "settings": dict(self.settings),
            "path_steps": self.path_steps,
            "warnings": list(self.warnings),
            "checks": [check.to_dict() for check in self.checks],
        }

    def to_dataframe(self) -> pd.DataFrame:
        """One row per response and derived value, with the settings beside it."""
        import pandas as pd

        return pd.DataFrame([{**row.to_row(), **self.settings} for row in self.rows])

    def plot(self, path: str | Path) -> None:
        """Draw the profiles and gradients, or else each response against the window or horizon.

        The suffix picks the format: PDF, PNG or SVG.

        Raises:
            InputError: if there is nothing to draw, or the file cannot be written.
        """
        from linresp.plotting.responses import save_panels

        save_panels(self._panels(), path)

    def _panels(self) -> list[Panel]:
        if blocks := [block for block in _blocks(self) if block.profile or block.shape]:
            return [panel for block in blocks for panel in block.panels()]
        if not self.curve:
            raise InputError(
                "This result has no curve to draw; only sampled estimates with a window or a "
                "horizon to vary have one."
            )
        points = (("", x, row) for x, rows in self.curve.points for row in rows)
        # A solver's answer is one point, at no setting.
        setting = "" if self.responses[0].is_solved else self.curve.setting
        return panels_of(points, setting, chosen=self.settings.get(setting))

    def _footer(self) -> list[str]:
        is_solved = self.settings.get("estimator") == SOLVER
        shown = ("estimator", "tolerance", "relative_tolerance") if is_solved else self.settings
        settings = ", ".join(
            f"{name.replace('_', '-')} {format(value, 'g' if isinstance(value, float) else '')}"
            for name, value in self.settings.items()
            if value is not None and name != "choice" and name in shown
        )
        choice = [f"choice: {self.settings['choice']}"] if "choice" in self.settings else []
        cost = [f"cost: {self.path_steps:.3g} steps"] if self.path_steps else []
        return [f"settings: {settings}", *choice, *cost]

    def __str__(self) -> str:
        return "\n".join(map(str, [*_blocks(self), *self.derived, *self._footer()]))

    def _repr_html_(self) -> str:
        """A notebook shows this: a row for each response, then the warnings and the settings."""

        def tagged(tag: str, texts: Iterable[str]) -> str:
            # The class keeps a notebook from reading a user's $ as mathematics.
            return "".join(f'<{tag} class="tex2jax_ignore">{html.escape(t)}</{tag}>' for t in texts)

        lines = zip(*_columns(list(map(cells, leading_rows(self)))), strict=True)
        head = tagged("th", next(lines, ()))
        body = "".join(f"<tr>{tagged('td', line)}</tr>" for line in lines)
        cut = (b.heading(_LARGEST) for b in _blocks(self) if len(b.leading) < len(b.rows))
        notes = tagged("p", [*cut, *(f"Warning: {w}" for w in self.warnings), *self._footer()])
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{notes}"
