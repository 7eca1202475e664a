"""Arrays and a fixed list of records as JSON, bit for bit. Reading runs no code from the file."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from linresp.checks.ensemble import Basins, SlowMode
from linresp.estimators.batches import Batches
from linresp.estimators.moments import Moments
from linresp.estimators.readings import Readings
from linresp.estimators.sampler import Tally, Timeline
from linresp.pilots.exploration import Relaxation
from linresp.pilots.goal import Goal

#: By the name that a file gives each, which stays when a class gets another.
_RECORDS: dict[str, type] = {
    "Batches": Batches,
    "Goal": Goal,
    "Moments": Moments,
    "Readings": Readings,
    "Relaxation": Relaxation,
    "SlowMode": SlowMode,
    "Survey": Basins,
    "Tally": Tally,
    "Timeline": Timeline,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}


def contents(record: Any, *without: str) -> dict[str, Any]:
    """A dataclass's fields by name."""
    return {f.name: getattr(record, f.name) for f in fields(record) if f.name not in without}


def encoded(value: Any) -> Any:
    """What JSON lacks becomes an object whose key `is` names its type. A list becomes a tuple."""
    if isinstance(value, np.ndarray):
        dtype = "?" if value.dtype == bool else "<f8"
        data = base64.b64encode(value.astype(dtype).tobytes()).decode()
        return {"is": "array", "dtype": dtype, "shape": list(value.shape), "data": data}
    if isinstance(value, np.generic):
        return encoded(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"is": "float", "data": repr(value)}
    if type(value) in _NAMES:
        return {"is": _NAMES[type(value)], **encoded(contents(value))}
    if isinstance(value, Mapping):
        return {key: encoded(entry) for key, entry in value.items()}
    return list(map(encoded, value)) if isinstance(value, list | tuple) else value


def decoded(value: Any) -> Any:
    """The inverse of `encoded`."""
    if isinstance(value, list):
        return tuple(map(decoded, value))
    if not isinstance(value, dict):
        return value
    if (kind := value.get("is")) == "array":
        dtype = "?" if value["dtype"] == "?" else "<f8"
        return np.frombuffer(base64.b64decode(value["data"]), dtype).reshape(value["shape"]).copy()
    if kind == "float":
        return float(value["data"])
    entries = {key: decoded(entry) for key, entry in value.items() if key != "is"}
    return entries if kind is None else _RECORDS[kind](**entries)
