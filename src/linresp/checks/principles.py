"""The few rules from which the pilots and the checks take their thresholds.

A number elsewhere has a reason of its own beside it.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from linresp.estimators.moments import Array

#: The share of runs in which chance alone may fail a check.
FALSE_ALARMS = 1e-3
#: The share of the answer's time that one pilot, or one search, may take.
PILOT_SHARE = 0.1
#: The seconds for which no user minds waiting, and those beyond which a run counts as long.
BRIEF_SECONDS, LONG_SECONDS = 0.05, 10.0
#: Three levels for what is left of something: it is just visible, it is slight, and it is gone.
VISIBLE, SLIGHT = 0.05, 0.02
NEGLIGIBLE = SLIGHT**2
#: What is too short, too small or too coarse is tried again by this factor.
GROWTH = 4
#: The relative error that a long evaluation in double precision may gather.
ROUNDING = 1e-12


def significance(comparisons: int = 1) -> float:
    """The standard errors that chance passes, in any of so many comparisons, at FALSE_ALARMS.

    It is the Chernoff bound, which leaves room for statistics that are not quite normal.
    """
    return math.sqrt(2 * math.log(comparisons / FALSE_ALARMS))


def times_to_forget(share: float) -> float:
    """The relaxation times after which only this share is left: 3, 4 and 8 for the three levels."""
    return -math.log(share)


def varies(variance: Array, values: Array) -> NDArray[np.bool_]:
    """Whether a variance is more than the rounding of the values along the last axis."""
    return variance > ROUNDING**2 * np.mean(values**2, axis=-1)
