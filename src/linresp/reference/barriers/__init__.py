"""Two variables with noise on both, at barriers of any height that double precision can hold.

Finite volumes survey the landscape, and spectral elements solve on the part that matters. Both
use an elimination in which the slow rates between wells are never differences of fast ones.
"""

from linresp.reference.barriers.plane import Plane
from linresp.reference.barriers.solver import solve_by_elements
from linresp.reference.barriers.survey import find_survey

__all__ = ["Plane", "find_survey", "solve_by_elements"]
