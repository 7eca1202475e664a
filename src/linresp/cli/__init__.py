"""The command line. Commands import the library only when they run, so `--help` is instant."""

from __future__ import annotations

import atexit
import gc
import io
import sys
import warnings

import click

from linresp.cli.commands import estimate, example, reference, sweep, verify
from linresp.deadline import exit_now
from linresp.errors import AccuracyWarning, InputError, RunError


@click.group(
    commands=[estimate, example, reference, sweep, verify],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="linresp")
def linresp() -> None:
    """How the steady-state averages of an SDE respond to a small change in its drift.

    \b
    To begin:
      linresp example cosine > model.yaml
      linresp estimate model.yaml --tolerance 1e-3

    Exit status: 0 for a result, 2 for bad input, 1 for a run or a verification that failed.
    """


def main() -> None:
    """Run a command, and turn the library's errors into one line and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # SymPy makes many objects and few cycles, so collecting them only slows the start and the exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # The commands print these themselves, after the result.
    warnings.simplefilter("ignore", AccuracyWarning)
    try:
        exit_now(linresp.main(prog_name="linresp", standalone_mode=False))
    except (InputError, RunError) as error:
        click.echo(f"Error: {error}", err=True)
        exit_now(2 if isinstance(error, InputError) else 1)
    except click.ClickException as error:
        error.show()
        exit_now(error.exit_code)
    except click.Abort:
        click.echo("Interrupted.", err=True)
        exit_now(130)
