"""The commands. Values stay text until the input layer reads them."""

from __future__ import annotations

import copy
import functools
import json
import shutil
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

import linresp
from linresp.errors import InputError
from linresp.files import PLOT_SUFFIXES, check_destination
from linresp.inputs import parse_assignments
from linresp.progress import reporting

if TYPE_CHECKING:
    from linresp import Model, Result
    from linresp.sweeps import Sweep

#: An option and the word for its value → its help.
_METHOD = {
    "--step H": "Time step.",
    "--scheme NAME": "euler, taylor2 (the default), heun, platen2 (one variable), "
    "or for Langevin dynamics baoab and baoab-rescaled (strong friction).",
    "--weight NAME": "plain, modified, modified-uncorrected, taylor or score. "
    "Default: the scheme's own.",
}
_SAMPLING = {
    "--tolerance EPS": "Choose all settings so that the total error is below EPS, with about 95% "
    "confidence.",
    "--relative-tolerance R": "The same, as a share of each response. With both, a response must "
    "meet either.",
    **_METHOD,
    "--horizon T": "Time over which each trajectory is averaged.",
    "--samples S": "Number of trajectories, such as 1e6.",
    "--estimator NAME": "auto (the default with a tolerance), windowed, path-kernel, adjoint, "
    "finite-difference or green-kubo; with fixed settings also clr, lr and clr-optimal. "
    "The default there is clr, or adjoint for a table.",
    "--controls NAME": "Control variates: auto (the default with a tolerance) or none.",
    "--solver NAME": "auto (the default): with a tolerance and no named estimator, a noise-free "
    "solver answers if sampling is slow or in doubt. none: always sample.",
    "--burn-in T0": "Time to run before averaging. Default: 0 for clr, lr and clr-optimal, else "
    "from a pilot.",
    "--window TAU": "For the estimators with one. Default: from a pilot.",
    "--epsilon EPS": "For finite-difference. Default: from a pilot.",
    "--damping A": "For path-kernel and adjoint. Default: from pilots.",
    "--seed N": "Decides all the noise. Default: 0.",
    "--threads N": "Does not change the result. Default: every core.",
    "--precision NAME": "double (default) or single.",
    "--max-seconds S": "Stop an estimate by then, and report the accuracy reached.",
}
_EXPECTATION = {
    "--horizon T": "With --step. Default: infinite.",
    "--burn-in T0": "With --horizon. Default: 0.",
}
_SET = click.option(
    "--set", "changes", metavar="NAME=VALUE", multiple=True, help="Override a parameter."
)
_JSON = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_VERBOSE = click.option("--verbose", is_flag=True, help="Print each check's statistic and limit.")


def _on_a_model(options: dict[str, str], plot: str) -> Callable[[Any], Any]:
    """A decorator that gives a command MODEL, these options, --plot, --set and --json."""

    def decorate(command: Any) -> Any:
        command = _SET(_JSON(command))
        for usage, text in reversed((options | {"--plot FILE": plot}).items()):
            flag, word = usage.split()
            command = click.option(flag, metavar=word, help=text)(command)
        return click.argument("model")(command)

    return decorate


def _given(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _load(path: str, changes: tuple[str, ...] = (), needs_arrays: str = "") -> Model:
    """Load a model. `needs_arrays` names a run that draws nothing but profiles and tables."""
    from linresp.model.file import file_or_example, load_model

    model = load_model(file_or_example(path), parse_assignments(changes))
    if needs_arrays and not (model.quantities.profiles or model.tables):
        raise InputError(f"--plot has nothing to draw for {needs_arrays}.")
    return model


def _show(
    result: Result | Sweep, as_json: bool, checked: Iterable[tuple[str, Result]] = ()
) -> None:
    """Print a result, then any checks under their headings, and then its warnings."""
    click.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else str(result))
    for heading, own in checked:
        click.echo("\n  ".join([heading, *map(str, own.checks)]), err=as_json)
    for warning in result.warnings:
        click.echo(f"Warning: {warning}", err=True)


class _WithEstimatorOptions(click.Command):
    """A command that also takes any option that an estimator declares.

    They are looked up only when a flag is not known, so that `--help` need not load the library.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, list(args))
        except click.NoSuchOption as error:
            from linresp.estimators import ESTIMATORS
            from linresp.runs.settings import flag

            if not any(flag(o.name) == error.option_name for e in ESTIMATORS for o in e.options):
                raise
            extended = copy.copy(self)
            extended.params = [*self.params, click.Option([error.option_name])]
            return extended.parse_args(ctx, args)


@click.command(cls=_WithEstimatorOptions, short_help="Sample a model's responses, with error bars.")
@_on_a_model(_SAMPLING, "Draw profiles and gradients, or else responses by window or horizon.")
@_VERBOSE
def estimate(
    model: str, changes: Any, as_json: bool, plot: str | None, verbose: bool, **settings: Any
) -> None:
    """Sample every observable's response to every forcing of MODEL.

    MODEL is a file, or else a name that `linresp example` lists.

    \b
    Give a tolerance, or a step, a horizon and a number of samples:
      linresp estimate model.yaml --tolerance 1e-3
      linresp estimate model.yaml --step 0.01 --horizon 100 --samples 1e6
    """
    check_destination(plot, PLOT_SUFFIXES)
    with reporting("reading the model"):
        from linresp.estimators import named_estimators

        named = named_estimators().get(settings["estimator"])
        no_curve = f"--estimator {named.name}" if plot and named and not named.curve else ""
        load = functools.partial(_load, model, changes, no_curve)
        result = linresp.estimate(load, curve=bool(plot), progress=True, **_given(settings))
    _show(result, as_json, [("checks:", result)] if verbose else [])
    if plot:
        result.plot(plot)


@click.command(cls=_WithEstimatorOptions, short_help="Estimate at each value of a parameter.")
@click.option(
    "--over",
    metavar="NAME=VALUES",
    multiple=True,
    help="A parameter, an entry of a table or a size, and its values: 1,2,4 or START:STOP:COUNT.",
)
@_on_a_model(
    _SAMPLING | {"--output FILE": "A CSV file, which gets each row as it ends."},
    "Draw each response against the first --over.",
)
@_VERBOSE
def sweep(
    model: str, over: Any, changes: Any, as_json: bool, verbose: bool, **settings: Any
) -> None:
    """Estimate the responses of MODEL at each value of a parameter. A second --over makes a grid.

    \b
      linresp sweep model.yaml --over k=1,2,4 --tolerance 1e-2 --output k.csv --plot k.png

    A point that fails keeps its rows, with a warning. The command fails only if all points do.
    """
    from linresp.sweeps import Sweep, place

    points = Sweep(_load(model), parse_assignments(over, "--over"), parse_assignments(changes))
    try:
        points.run(progress=True, **_given(settings))
    finally:
        if points.ended:
            checked = ((f"checks at {place(at)}:", own) for at, own in points.ended if verbose)
            _show(points, as_json, checked)
    if points.failure and not points.has_values:
        raise points.failure


@click.command(short_help="Solve a small or linear model, without sampling.")
@_on_a_model(_METHOD | _EXPECTATION, "Draw the profiles and gradients.")
def reference(model: str, changes: Any, as_json: bool, plot: str | None, **settings: Any) -> None:
    """Solve for the responses of MODEL, a file or an example's name, without sampling.

    Alone, this gives the SDE's own response, for a linear model or up to three variables. With
    --step it gives the exact expectation of the clr estimator, for up to two.
    """
    check_destination(plot, PLOT_SUFFIXES)
    with reporting("solving"):
        loaded = _load(model, changes, "a model with no profile and no table" if plot else "")
        result = linresp.reference(loaded, **settings)
    _show(result, as_json)
    if plot:
        result.plot(plot)


@click.command(short_help="Print a model file to start from.")
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """Print the bundled model NAME, or describe them all."""
    from linresp.model.file import example_list, example_text

    click.echo(example_list() if name is None else example_text(name).rstrip("\n"))


@click.command(short_help="Check the paper's claims on a run's tables.")
@click.argument("run", required=False)
@_JSON
def verify(run: str | None, as_json: bool) -> int:
    """Say which of the paper's claims hold on the tables of RUN.

    RUN is a run's name, its folder or a folder of tables, and is also compared with the committed
    full-scale run. Without it, the committed tables in paper/tables are checked.

    The exit status is 1 if a theorem fails, if samples contradict the exact values, or if a table
    is missing or damaged. A published figure that we do not reproduce is no failure.
    """
    from linresp.reproduction.verdict import judge, output
    from linresp.reproduction.verdict.run import COMMITTED, checkout, load_run, locate

    folder = locate(run)
    claims = judge(load_run(folder), checkout() / COMMITTED)
    if as_json:
        click.echo(json.dumps(output.as_json(claims, folder), allow_nan=False))
    else:
        width = shutil.get_terminal_size((120, 24)).columns
        click.echo(f"Tables: {click.format_filename(folder)}\n\n{output.as_text(claims, width)}")
    return int(any(claim.fails for claim in claims))
