"""What `estimate` and `reference` return."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from linresp.errors import InputError
from linresp.model.quantities import Profile
from linresp.plotting.responses import Panel, save_panels

if TYPE_CHECKING:
    import pandas as pd

_RESULT_FORMAT = 1
#: What a relative tolerance is a share of, for a response that cannot be told from 0.
NATURAL_SIZE = "natural size"
#: What stands for the estimator where a solver answered in its place.
SOLVER = "reference"
#: The normal law's 97.5% quantile.
NORMAL_95 = 1.959963984540054
#: A longer profile is printed at this many even places.
_MOST_PRINTED = 21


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

    `variance` is that of one trajectory's estimator, and `mean` is the observable's own average.
    `low` and `high` bound the 95% interval of the sampling error. With a tolerance, `error` is the
    sum of the three errors after it; from `reference` it is the solver's own.
    `push_error` is the part of `truncation_error` that comes from a finite push. With a relative
    tolerance, `tolerance` is the error that was allowed, and `held_to` says what it is a share of.
    It `is_solved` if a solver answered a request with a tolerance.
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
        """The fields that apply, as a row of a table."""
        return {k: v for k, v in vars(self).items() if v is not None and k != "is_solved"}

    def to_dict(self) -> dict[str, Any]:
        """The fields that apply, for JSON."""
        return self.to_row()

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
        """Its name under `derived` in the model."""
        return self.observable

    def to_dict(self) -> dict[str, Any]:
        """The fields for JSON. `stderr` and `error` are None where they do not apply."""
        fields = {k: v for k, v in self.to_row().items() if k not in ("observable", "forcing")}
        return {"name": self.name, "value": None, "stderr": None, "error": None} | fields


def _cells(response: Response) -> dict[str, str]:
    """Heading → text, which is empty where the field does not apply."""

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


def _margin(response: Response) -> float:
    """Half of the 95% interval, or the solver's error."""
    if response.is_solved:
        return response.error or 0
    return 0 if response.high is None else response.high - response.value


def _profile_table(profile: Profile, rows: Sequence[Response]) -> str:
    """A line for each entry of one response, or for some of them."""
    stride = math.ceil((len(rows) - 1) / (_MOST_PRINTED - 1)) or 1
    cells = [_cells(row) for row in (*rows[:-1:stride], rows[-1])]
    headings = [name for name in cells[0] if name != "forcing" and any(row[name] for row in cells)]
    lines = [dict(zip(headings, ["", *headings[1:]], strict=True)), *cells]
    widths = {name: max(len(line[name]) for line in lines) for name in headings}
    table = ("  ".join(line[name].rjust(widths[name]) for name in headings) for line in lines)
    some = f" ({len(cells)} of {len(rows)} entries; --json has all)" if stride > 1 else ""
    notes = []
    if count := sum(row.held_to == NATURAL_SIZE for row in rows):
        notes = [f"{count} cannot be told from 0, and were held to a share of their natural size"]
    return "\n  ".join([f"response of {profile.label} to {rows[0].forcing}{some}:", *table, *notes])


def _profile_panel(profile: Profile, rows: Sequence[Response]) -> Panel:
    (index, at), *others = profile.ranges.items()
    if others:
        index, at = f"entry, with {others[-1][0]} running fastest", range(len(rows))
    return Panel(
        f"Response of {profile.label} to {rows[0].forcing}",
        index,
        at,
        [row.value for row in rows],
        [row.error or _margin(row) for row in rows],
        "value, with its 95% interval" if rows[0].error is None else "value, with its total error",
        is_profile=True,
    )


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

    def plotted(self, chosen: float | None) -> list[Panel]:
        """A panel for each response, with the chosen value of the setting marked."""
        at, responses = zip(*self.points, strict=True)
        setting, legend = self.setting, "estimate, with its 95% interval"
        if responses[0][0].is_solved:
            setting, legend, chosen = "", "solved, with its error", None
        panels = []
        for series in zip(*responses, strict=True):
            title = series[0].title.replace("r", "R", 1) if series[0].forcing else series[0].title
            values, margins = [point.value for point in series], list(map(_margin, series))
            panels.append(Panel(title, setting, at, values, margins, legend, chosen))
        return panels


@dataclass(frozen=True)
class Result:
    """Every response, the settings really used, the cost, and any reasons for doubt.

    An indexed observable has a response for each entry, and is listed in `profiles`.
    """

    responses: tuple[Response, ...]
    settings: Mapping[str, Any]
    path_steps: int = 0
    warnings: tuple[str, ...] = ()
    curve: Curve | None = None
    checks: tuple[Check, ...] = ()
    derived: tuple[Derived, ...] = ()
    profiles: tuple[Profile, ...] = field(default=(), repr=False)

    def checked(self, *checks: Check) -> Result:
        """The same result with more checks, and a warning for each that failed."""
        warnings = (*self.warnings, *(check.warning for check in checks if not check.passed))
        return replace(self, warnings=warnings, checks=(*self.checks, *checks))

    def response(self, observable: str | None = None, forcing: str | None = None) -> Response:
        """The one response with these names. A name can be left out if there is no choice."""
        matches = [
            r
            for r in self.responses
            if observable in (None, r.observable) and forcing in (None, r.forcing)
        ]
        if len(matches) != 1:
            pairs = ", ".join(f"({r.observable!r}, {r.forcing!r})" for r in self.responses)
            raise InputError(f"Name one observable and one forcing from {pairs}.")
        return matches[0]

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

        return pd.DataFrame(
            [{**r.to_row(), **self.settings} for r in self.responses + self.derived]
        )

    def _by_profile(self) -> Iterator[tuple[Profile, list[Response]]]:
        """Each profile's responses, for one forcing after another."""
        for profile in self.profiles:
            entries = set(profile.entries)
            rows = [row for row in self.responses if row.observable in entries]
            forcings = len(rows) // len(entries)
            yield from ((profile, rows[j::forcings]) for j in range(forcings))

    def plot(self, path: str | Path) -> None:
        """Draw the profiles, or else each response against the window or the horizon.

        The suffix picks the format.
        """
        if self.profiles:
            panels = [_profile_panel(*pair) for pair in self._by_profile()]
        elif self.curve:
            panels = self.curve.plotted(self.settings.get(self.curve.setting))
        else:
            raise InputError(
                "This result has no curve to draw; only sampled estimates with a window or a "
                "horizon to vary have one."
            )
        save_panels(panels, path)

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
        entries = {entry for profile in self.profiles for entry in profile.entries}
        single = (str(row) for row in self.responses if row.observable not in entries)
        tables = (_profile_table(*pair) for pair in self._by_profile())
        return "\n".join([*single, *tables, *map(str, self.derived), *self._footer()])

    def _repr_html_(self) -> str:
        """A notebook shows this: a row for each response, then the warnings and the settings."""
        rows = [_cells(response) for response in self.responses + self.derived]
        headings = [name for name in rows[0] if any(row[name] for row in rows)] if rows else []

        def tagged(tag: str, texts: Iterable[str]) -> str:
            # The class keeps a notebook from reading a user's $ as mathematics.
            return "".join(f'<{tag} class="tex2jax_ignore">{html.escape(t)}</{tag}>' for t in texts)

        body = "".join(f"<tr>{tagged('td', map(row.__getitem__, headings))}</tr>" for row in rows)
        table = f"<thead><tr>{tagged('th', headings)}</tr></thead><tbody>{body}</tbody>"
        notes = [*(f"Warning: {warning}" for warning in self.warnings), *self._footer()]
        return f"<table>{table}</table>{tagged('p', notes)}"
