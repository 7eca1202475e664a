"""What `estimate` and `reference` return."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from linresp.errors import InputError
from linresp.inputs.text import listed
from linresp.model.keyed import entry_names
from linresp.model.quantities import Profile
from linresp.result.blocks import Block, panels_of, table_lines
from linresp.result.response import Derived, Response, cells

if TYPE_CHECKING:
    import pandas as pd

    from linresp.plotting.responses import Panel

__all__ = ["SOLVER", "Check", "Curve", "Derived", "Gradient", "Response", "Result", "leading_rows"]

_RESULT_FORMAT = 1
#: What stands for the estimator where a solver answered in its place.
SOLVER = "reference"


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
            "statistic": float(np.fmin(self.statistic, 1e300)),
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

    @property
    def _blocks(self) -> list[Block]:
        """The responses, grouped by the observables and forcings that the model declares."""
        profiles = {entry: profile for profile in self.profiles for entry in profile.entries}
        tables = {entry: k for k, shape in self.tables.items() for entry in entry_names(k, shape)}
        blocks: dict[tuple[str, str], Block] = {}
        for row in self.responses:
            profile, forcing = profiles.get(row.observable), tables.get(row.forcing, row.forcing)
            names = profile.label if profile else row.observable, forcing
            empty = Block(*names, [], profile, self.tables.get(forcing, ()))
            blocks.setdefault(names, empty).rows.append(row)
        return list(blocks.values())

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
        if blocks := [block for block in self._blocks if block.profile or block.shape]:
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

    def _footer(self) -> Iterator[str]:
        is_solved = self.settings.get("estimator") == SOLVER
        shown = ("estimator", "tolerance", "relative_tolerance") if is_solved else self.settings
        settings = ", ".join(
            f"{name.replace('_', '-')} {format(value, 'g' if isinstance(value, float) else '')}"
            for name, value in self.settings.items()
            if value is not None and name != "choice" and name in shown
        )
        yield f"settings: {settings}"
        if "choice" in self.settings:
            yield f"choice: {self.settings['choice']}"
        if self.path_steps:
            yield f"cost: {self.path_steps:.3g} steps"

    def __str__(self) -> str:
        return "\n".join(map(str, [*self._blocks, *self.derived, *self._footer()]))

    def _repr_html_(self) -> str:
        """A notebook shows this: a row for each response, then the warnings and the settings."""

        def tagged(tag: str, texts: Iterable[str]) -> str:
            # The class keeps a notebook from reading a user's $ as mathematics.
            return "".join(f'<{tag} class="tex2jax_ignore">{html.escape(t)}</{tag}>' for t in texts)

        headings, *lines = table_lines(list(map(cells, leading_rows(self))))
        head = tagged("th", headings)
        body = "".join(f"<tr>{tagged('td', line)}</tr>" for line in lines)
        cut = (b.heading(len(b.leading)) for b in self._blocks if len(b.leading) < len(b.rows))
        notes = tagged("p", [*cut, *(f"Warning: {w}" for w in self.warnings), *self._footer()])
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{notes}"


def leading_rows(result: Result) -> list[Response]:
    """The responses and derived values, but of each gradient only the largest entries."""
    return [*(row for block in result._blocks for row in block.leading), *result.derived]
