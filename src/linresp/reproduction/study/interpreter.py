"""Lets the workflow run from a folder whose name has a space."""

import os
import shlex
import sys
from pathlib import Path


def shorten_interpreter_path() -> None:
    """Snakemake gives sys.executable to the shell unquoted, so an awkward one goes by PATH."""
    if shlex.quote(sys.executable) != sys.executable:
        python = Path(sys.executable)
        os.environ["PATH"] = os.pathsep.join([str(python.parent), *os.get_exec_path()])
        sys.executable = python.name
