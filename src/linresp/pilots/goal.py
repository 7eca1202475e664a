"""The accuracy that was asked for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linresp.estimators.moments import Array
from linresp.model import Model
from linresp.model.formulas import DISTINCT

#: The tolerance of a row that only serves a formula. Its square is still finite.
ANY_ERROR = 1e100


@dataclass(frozen=True)
class Goal:
    """A response is done when it meets either tolerance. One that was not given is 0."""

    absolute: float | Array = 0.0
    relative: float = 0.0

    def settings(self) -> dict[str, object]:
        """What a result reports."""
        relative = {"relative_tolerance": self.relative} if self.relative else {}
        return {"tolerance": self.absolute or None, **relative}

    def by_row(self, model: Model) -> Goal:
        """For the rows of the model's quantities, of which only those reported are held to it."""
        is_reported = model.quantities.is_reported[:, None]
        return Goal(np.where(is_reported, self.absolute, ANY_ERROR), self.relative)

    def is_held_to_size(self, value: Array, error: Array, size: Array) -> NDArray[np.bool_]:
        """Where the natural size, and not the value, decides the error that is allowed."""
        return (np.abs(value) <= DISTINCT * error) & (self.relative * size > self.absolute)

    def allowed(self, value: Array, error: Array, size: Array) -> Array:
        """The total error that each response may have, given its error so far."""
        scale = np.where(self.is_held_to_size(value, error, size), size, np.abs(value))
        return np.maximum(np.maximum(self.absolute, self.relative * scale), 1e-140)
