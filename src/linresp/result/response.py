"""One response with its errors, and its text."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

#: What a relative tolerance is a share of, for a response that cannot be told from 0.
NATURAL_SIZE = "natural size"
#: The normal law's 97.5% quantile.
NORMAL_95 = 1.959963984540054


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


def _with_error(value: float, error: float) -> str:
    return f"{value:#.{_digits(value, error)}g} ± {error:.2g}"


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
        return f"{self.title}: {_with_error(self.value, self.error or 0)} ({name})"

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
            mean = _with_error(self.mean, self.mean_error)
            lines.append(f"mean of {self.observable}: {mean} (total error)")
        return "\n  ".join(lines)


class Derived(Response):
    """A derived value, with the errors of a response. Its name is `observable`, with no forcing."""

    @property
    def name(self) -> str:
        """The value's name under `derived` in the model."""
        return self.observable

    def to_dict(self) -> dict[str, Any]:
        """The fields for JSON. `stderr` and `error` are None where they do not apply."""
        fields = self.to_row()
        del fields["observable"], fields["forcing"]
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
