"""Pickling that leaves expressions exactly as they are.

SymPy unpickles a node by calling its class, which evaluates what was built unevaluated:
mod(2x, 4) comes back as 2 mod(x, 2).
"""

from __future__ import annotations

import io
import pickle
from typing import Any, Self

import sympy as sp


def _attributes(node: sp.Basic) -> dict[str, Any]:
    """What the node's own constructor added. Basic's slots are caches, and the arguments."""
    kinds = (kind for kind in type(node).__mro__ if kind is not sp.Basic)
    names = (name for kind in kinds for name in vars(kind).get("__slots__", ()))
    slots = {name: getattr(node, name) for name in names if hasattr(node, name)}
    return slots | getattr(node, "__dict__", {})


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, sp.Basic) and value.args:
            return sp.Basic.__new__, (type(value), *value.args), _attributes(value)
        return NotImplemented


class HoldsExpressions:
    """A base for objects whose expressions must survive pickle and copy.deepcopy unchanged."""

    def __getstate__(self) -> bytes:
        buffer = io.BytesIO()
        _Pickler(buffer).dump(vars(self))
        return buffer.getvalue()

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __copy__(self) -> Self:
        """A shallow copy would otherwise go through the two methods above."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other
