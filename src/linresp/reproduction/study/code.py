"""The code that decides a rule's results: all that its script imports, directly or not."""

from __future__ import annotations

import functools
import hashlib
import importlib.util
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from linresp.inputs.sources import source_files

_SOURCE = Path(__file__).parents[3]
# Parsing whole files would add a quarter of a second to every job.
_IMPORT = re.compile(r"^ *(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)
#: The library imports this for `Result.plot` alone, so it changes no number. It counts only where
#: the workflow's own code imports it.
_PLOTTING = _SOURCE / "linresp" / "plotting"
_REPRODUCTION = Path(__file__).parents[1]


def digest(*contents: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:16]


def model_digest(path: Path, parameters: Mapping[str, str]) -> str:
    """A hash of a model's file and of its data files."""
    return digest(*(file.read_bytes() for file in source_files(path, parameters)))


def _imported_names(file: Path, root: Path) -> Iterator[str]:
    """Every dotted name in the file's imports, at any depth. Some name no module."""
    package = ".".join(file.parent.relative_to(root).parts)
    for origin, names in _IMPORT.findall(re.sub("#.*", "", file.read_text("utf-8"))):
        if origin:
            origin = importlib.util.resolve_name(origin, package)
            yield origin
        for name in re.findall(r"([\w.]+)(?: +as +\w+)?", names):
            yield f"{origin}.{name}" if origin else name


@functools.cache
def _imported_files(file: Path, scripts: Path) -> frozenset[Path]:
    """The modules that the file imports from the library, or a script from its own folder."""
    is_script, found = file.is_relative_to(scripts), set()
    for name in _imported_names(file, scripts if is_script else _SOURCE):
        parts = name.split(".")
        if parts[0] == "linresp" or is_script:
            place = Path(_SOURCE if parts[0] == "linresp" else scripts, *parts)
            found |= {place / "__init__.py", place.with_suffix(".py")}
    may_draw = is_script or any(map(file.is_relative_to, (_REPRODUCTION, _PLOTTING)))
    return frozenset(f for f in found if f.is_file() and (may_draw or _PLOTTING not in f.parents))


def code_files(script: Path) -> set[Path]:
    """The files that the script's imports lead to. They are read as text, and never run."""
    found: set[Path] = set()
    waiting = [script]
    while waiting:
        new = _imported_files(waiting.pop(), script.parent) - found
        found |= new
        waiting += new
    return found


@functools.cache
def code_digest(script: Path) -> str:
    """A hash of the code behind a rule's script, which Snakemake itself does not watch."""
    # In the order of their contents, which is the same wherever the files are.
    return digest(*sorted(file.read_bytes() for file in code_files(script)))
