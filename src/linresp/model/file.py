"""Model files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import sympy as sp
import yaml

from linresp.model.model import Model


def load_model(path: str | Path, parameters: Mapping[str, Any] | None = None) -> Model:
    """Read a model file. `parameters` overrides values in the file."""
    raw = yaml.safe_load(Path(path).read_text())
    raw["parameters"] = {**raw.get("parameters", {}), **(parameters or {})}
    names = {n: sp.Symbol(n) for n in [*raw["state"], *raw["parameters"]]}

    def read(v: Any) -> Any:
        if isinstance(v, list):
            return [read(e) for e in v]
        if isinstance(v, dict):
            return {k: read(e) for k, e in v.items()}
        return sp.sympify(v, locals=names)

    return Model(**read(raw), name=Path(path).stem)
