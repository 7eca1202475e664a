"""Two variables with noise on both, at barriers of any height that double precision can hold.

Finite volumes survey the landscape, and spectral elements solve on the part that matters. Both
use an elimination in which the slow rates between wells are never differences of fast ones.
"""
