"""What each stored result was computed from, kept with the run so that it travels with a copy.

A job's receipt holds its settings and the digests of its code, inputs and outputs. A result is
current if its job would write the same receipt today. No time, and no path outside the run, counts.
A rule's code is all that its script imports, directly or not.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import re
import sys
import time
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from linresp.errors import InputError, RunError
from linresp.files import NewerFormatError, read_json, write_atomically
from linresp.inputs.sources import source_files

_SOURCE = Path(__file__).parents[3]
# Parsing whole files would add a quarter of a second to every job.
_IMPORT = re.compile(r"^ *(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)
#: The library imports this only to draw a result, so it changes no number. It counts only where
#: the workflow's own code imports it.
_PLOTTING = _SOURCE / "linresp" / "plotting"
_REPRODUCTION = Path(__file__).parents[1]

_RECEIPT_FORMAT = 1
Receipt = dict[str, Any]
_PARTS = {
    "code": "the code has changed",
    "script": "the rule's script has changed",
    "inputs": "an input has changed",
    "outputs": "it is incomplete, or is not the file that its job wrote",
}


def _digest(*contents: bytes) -> str:
    """A short hash."""
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:16]


def model_digest(path: Path, parameters: Mapping[str, str]) -> str:
    """A hash of a model's file and of its data files."""
    return _digest(*(file.read_bytes() for file in source_files(path, parameters)))


def _imported_names(file: Path) -> Iterator[str]:
    """Every dotted name in the file's imports, which must be absolute. Some name no module."""
    for origin, names in _IMPORT.findall(re.sub("#.*", "", file.read_text("utf-8"))):
        if origin:
            yield origin
        for name in re.findall(r"([\w.]+)(?: +as +\w+)?", names):
            yield f"{origin}.{name}" if origin else name


@functools.cache
def _imported_files(file: Path, scripts: Path) -> frozenset[Path]:
    """The modules that the file imports from the library, or from the folder of scripts."""
    found = set()
    for name in _imported_names(file):
        parts = name.split(".")
        place = Path(_SOURCE if parts[0] == "linresp" else scripts, *parts)
        found |= {place / "__init__.py", place.with_suffix(".py")}
    may_draw = any(map(file.is_relative_to, (scripts, _REPRODUCTION, _PLOTTING)))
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
    return _digest(*sorted(file.read_bytes() for file in code_files(script)))


@contextlib.contextmanager
def logged(path: str) -> Iterator[None]:
    """Send output to `path`. A refusal also reaches the terminal, as one sentence."""
    started, terminal = time.perf_counter(), sys.stderr
    with (
        Path(path).open("w", encoding="utf-8") as log,
        contextlib.redirect_stdout(log),
        contextlib.redirect_stderr(log),
    ):
        try:
            yield
        except (InputError, RunError) as error:
            for stream in (log, terminal):
                print(f"error: {error}", file=stream)
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None
        except Exception:
            traceback.print_exc()
            raise
        print(f"Done in {time.perf_counter() - started:.1f} s.")


def _receipt_file(file: str) -> Path:
    """The receipt's place, for a job's log or for a record named like that log."""
    results, run, *rest = Path(file).parts
    name = rest[1:] if rest[0] == "logs" else rest
    return Path(results, run, "receipts", *name).with_suffix(".json")


def _file_digest(path: Path) -> str | None:
    try:
        return _digest(path.read_bytes())
    except OSError:
        return None


def _digests(files: Iterable[str]) -> dict[str, str | None]:
    """The digest of each file, by its path within the run, or else by its name alone."""
    return {
        "/".join(file.parts[2:]) if file.parts[0] == "results" else file.name: _file_digest(file)
        for file in map(Path, files)
    }


def _portable(value: Any) -> Any:
    """Settings as JSON reads them back, without a model's folder or any Path, which may move."""
    if isinstance(value, Path):
        return None
    if isinstance(value, Mapping):
        name = {"model": Path(value["model"]).name} if "model_digest" in value else {}
        return {key: _portable(entry) for key, entry in {**value, **name}.items()}
    return list(map(_portable, value)) if isinstance(value, list | tuple) else value


def _changed_setting(stored: Any, wanted: Any, name: str = "settings") -> str:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in wanted | stored:
            if stored.get(key) != wanted.get(key):
                return _changed_setting(stored.get(key), wanted.get(key), key)
    return name.removesuffix("_digest")


def _fault(file: str, sources: Receipt, outputs: Iterable[str]) -> str | None:
    """Why the receipt for a log or a record does not fit these sources and outputs, if so."""
    wanted = sources | {"outputs": _digests(outputs)}
    try:
        stored = read_json(_receipt_file(file), _RECEIPT_FORMAT)
    except NewerFormatError as error:
        raise InputError(f"{error} Or use another run name.") from None
    except InputError:
        return "nothing records what it was computed from"
    if stored.get("settings") != wanted["settings"]:
        return f"{_changed_setting(stored.get('settings'), wanted['settings'])!r} has changed"
    for part, reason in _PARTS.items():
        if part in wanted and stored.get(part) != wanted[part]:
            return reason
    return None


@dataclass(frozen=True)
class Task:
    """One job of the workflow. `scripts` is the folder of the script named after its rule."""

    rule: str
    settings: Mapping[str, Any]
    inputs: Sequence[str]
    outputs: Sequence[str]
    log: str
    scripts: Path

    def _sources(self) -> Receipt:
        script = self.scripts / f"{self.rule}.py"
        return {
            "format": _RECEIPT_FORMAT,
            "rule": self.rule,
            "settings": _portable(self.settings),
            "code": code_digest(script),
            "script": _file_digest(script),
            "inputs": _digests(self.inputs),
        }

    def fault(self) -> str | None:
        """Why the stored outputs cannot be used, or None if they are current."""
        return _fault(self.log, self._sources(), self.outputs)

    @contextlib.contextmanager
    def recorded(self) -> Iterator[None]:
        """Write the receipt if the body succeeds. The sources are read first, as the body is."""
        receipt = self._sources()
        yield
        receipt["outputs"] = _digests(self.outputs)
        write_atomically(_receipt_file(self.log), json.dumps(receipt, indent=1).encode())


@contextlib.contextmanager
def accounted(snakemake: Any) -> Iterator[None]:
    """The frame of a rule's script: its log, and then its receipt."""
    settings, log, scripts = dict(snakemake.params.items()), snakemake.log[0], snakemake.scriptdir
    task = Task(snakemake.rule, settings, snakemake.input, snakemake.output, log, Path(scripts))
    with logged(log), task.recorded():
        yield


def require_current(sources: Iterable[Mapping[str, Any]], *, need_receipts: bool) -> None:
    """Refuse any record of `JobGraph.sources` that was computed from something else.

    Records from before there were receipts can be neither confirmed nor refuted.
    """
    for source in sources:
        wanted = {
            "settings": {"job": _portable(source["job"])},
            "code": code_digest(source["script"]),
        }
        for file in source["files"]:
            is_checked = need_receipts or _receipt_file(file).exists()
            if is_checked and (fault := _fault(file, wanted, [file])):
                raise InputError(f"{file} is out of date: {fault}. Run the whole workflow again.")
