"""max(x, level) as a function that counts as smooth, since its kink is where no path should be."""

from __future__ import annotations

import sympy as sp


class Floored(sp.Function):
    """max(x, level), for a positive level."""

    is_positive = is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        above = Above(*self.args)
        return above if argindex == 1 else 1 - above


class Above(sp.Function):
    """1 where x > level, and 0 elsewhere."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero
