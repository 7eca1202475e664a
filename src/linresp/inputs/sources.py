"""The data files that a model file names. The workflow asks without loading the model."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from linresp.errors import InputError
from linresp.inputs.values import check_keys
from linresp.inputs.yaml_file import parse_document, read_yaml

_FILLED = "{shape: [N, N], fill: 0}"


def structured(value: Any, what: str) -> Any:
    """The list or mapping that text spells, as on the command line, or else the value itself."""
    is_yaml = isinstance(value, str) and re.fullmatch(r"\s*(\[.*\]|\{.*\})\s*", value)
    return parse_document(value, what).data if is_yaml else value


def files_of(value: Any, folders: Sequence[Path], what: str) -> list[Path]:
    """The different files that a parameter's value names in these folders, if it names any.

    The first one counts. If no folder has the file, the result is where it was first looked for.
    """
    if not isinstance(value := structured(value, what), Mapping):
        return []
    check_keys(value, ["file", "column", "shape", "fill"], what)
    if value.keys() == {"shape", "fill"}:
        return []
    if "shape" in value or "fill" in value:
        raise InputError(f"{what} needs either 'file' or both 'shape' and 'fill', as in {_FILLED}.")
    if not isinstance(value.get("file"), str | Path) or not str(value["file"]).strip():
        raise InputError(f"{what} needs the name of one file, as in {{file: masses.csv}}.")
    paths = [folder / Path(value["file"]).expanduser() for folder in folders]
    found = list(filter(os.path.isfile, paths)) or paths[:1]
    return found[:1] + [path for path in found[1:] if not path.samefile(found[0])]


def source_files(path: Path, changes: Mapping[str, Any]) -> list[Path]:
    """A model file, and the files that it or the changes name. Faults are left for loading."""
    files = [path]
    with contextlib.suppress(InputError):
        keys = read_yaml(path)
        given = keys.get("parameters") if isinstance(keys, dict) else None
        for value in [*(given.values() if isinstance(given, dict) else ()), *changes.values()]:
            files += files_of(value, [path.parent, Path()], "")[:1]
    return [file for file in files if file.is_file()]
