"""The data files that a model file names. The workflow asks without loading the model."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from linresp.errors import InputError
from linresp.inputs.values import check_keys
from linresp.inputs.yaml_file import parse_document, read_yaml


def structured(value: Any, what: str) -> Any:
    """The list or mapping that text spells, as on the command line, or else the value itself."""
    is_yaml = isinstance(value, str) and re.fullmatch(r"\s*(\[.*\]|\{.*\})\s*", value)
    return parse_document(value, what).data if is_yaml else value


def file_of(value: Any, folder: Path, what: str) -> Path | None:
    """The file that a parameter's value names, if it does."""
    if not isinstance(value := structured(value, what), Mapping):
        return None
    check_keys(value, ["file"], what)
    if not isinstance(value.get("file"), str | Path) or not str(value["file"]).strip():
        raise InputError(f"{what} needs the name of one file, as in {{file: masses.csv}}.")
    return folder / Path(value["file"]).expanduser()


def source_files(path: Path, changes: Mapping[str, Any]) -> list[Path]:
    """A model file, and the files that it or the changes name. Faults are left for loading."""
    files = [path]
    with contextlib.suppress(InputError):
        keys = read_yaml(path)
        given = keys.get("parameters") if isinstance(keys, dict) else None
        for value in (*(given.values() if isinstance(given, dict) else ()), *changes.values()):
            files += filter(None, [file_of(value, path.parent, "")])
    return [file for file in files if file.is_file()]
