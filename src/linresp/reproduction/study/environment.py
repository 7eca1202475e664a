"""The interpreter and the conda environment in which jobs run."""

from __future__ import annotations

import os
import shlex
import sys
from pathlib import Path

import yaml

from linresp.files import write_atomically


def write_environment(base: Path, root: Path, folder: Path) -> Path:
    """Add the lock's pins and the checkout at `root` to the file `base`, and write it in `folder`.

    Snakemake builds from a copy of the file, so a relative path would break. It also names an
    environment by the file's contents, so each checkout and each lock gets its own.
    """
    lines = (root / "requirements.lock").read_text().splitlines()
    pins = [line for line in lines if line and not line.startswith("#")]
    environment = yaml.safe_load(base.read_bytes())
    environment["dependencies"].append({"pip": [*pins, f"--editable {root.resolve().as_uri()}"]})
    path = folder.resolve() / base.name
    write_atomically(path, yaml.safe_dump(environment).encode())
    return path


def shorten_interpreter_path() -> None:
    """Find an awkwardly named interpreter by PATH, since Snakemake does not quote its path."""
    if shlex.quote(sys.executable) != sys.executable:
        python = Path(sys.executable)
        os.environ["PATH"] = os.pathsep.join([str(python.parent), *os.get_exec_path()])
        sys.executable = python.name
