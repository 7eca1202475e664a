"""The commands. Values stay text until the input layer reads them."""

from __future__ import annotations

import copy
import json
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from linresp.errors import InputError
from linresp.progress import reporting

if TYPE_CHECKING:
    from linresp import Model, Result

_model = click.argument("model")
_step = click.option("--step", metavar="H", help="Time step.")
_scheme = click.option(
    "--scheme",
    metavar="NAME",
    help="euler, taylor2 (the default), heun (constant noise), "
    "platen2 (one variable), or for Langevin dynamics baoab and "
    "baoab-rescaled (strong friction).",
)
_weight = click.option(
    "--weight",
    metavar="NAME",
    help="plain, modified, modified-uncorrected, taylor or score. Default: the scheme's own.",
)
_set = click.option(
    "--set", "assignments", metavar="NAME=VALUE", multiple=True, help="Override a parameter."
)
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def _load(path: str, assignments: tuple[str, ...]) -> Model:
    from linresp.inputs import parse_assignments
    from linresp.model import load_model
    from linresp.model.file import file_or_example

    return load_model(file_or_example(path), parse_assignments(list(assignments)))


def _show(result: Result, as_json: bool, verbose: bool = False) -> None:
    click.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else str(result))
    if verbose:
        click.echo("\n  ".join(["checks:", *map(str, result.checks)]), err=as_json)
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
@_model
@click.option(
    "--tolerance",
    metavar="EPS",
    help="Choose all settings so that the total error is below EPS, with about 95% confidence.",
)
@click.option(
    "--relative-tolerance",
    metavar="R",
    help="The same, as a share of each response. With both, a response must meet either.",
)
@_step
@click.option("--horizon", metavar="T", help="Time over which each trajectory is averaged.")
@click.option("--samples", metavar="S", help="Number of trajectories, such as 1e6.")
@_scheme
@_weight
@click.option(
    "--estimator",
    metavar="NAME",
    help="auto (the default with a tolerance), windowed, path-kernel, finite-difference or "
    "green-kubo; with fixed settings also clr (the default), lr and clr-optimal.",
)
@click.option(
    "--controls",
    metavar="NAME",
    help="Control variates: auto (the default with a tolerance) or none.",
)
@click.option(
    "--solver",
    metavar="NAME",
    help="auto (the default): with a tolerance and no named estimator, a noise-free solver answers "
    "if sampling is slow or in doubt. none: always sample.",
)
@click.option(
    "--burn-in",
    metavar="T0",
    help="Time to run before averaging. Default: 0 for clr, lr and clr-optimal, else from a pilot.",
)
@click.option("--window", metavar="TAU", help="For the estimators with one. Default: from a pilot.")
@click.option("--epsilon", metavar="EPS", help="For finite-difference. Default: from a pilot.")
@click.option("--damping", metavar="A", help="For path-kernel. Default: from pilots.")
@click.option("--seed", metavar="N", default="0", help="Decides all the noise. Default: 0.")
@click.option("--threads", metavar="N", help="Does not change the result. Default: every core.")
@click.option("--precision", metavar="NAME", default="double", help="double (default) or single.")
@click.option("--max-seconds", metavar="S", help="Stop by then, and report the accuracy reached.")
@click.option(
    "--plot",
    metavar="FILE",
    help="Draw the profiles, or else the response against the window or horizon.",
)
@click.option("--verbose", is_flag=True, help="Also print each check's statistic and limit.")
@_set
@_json
def estimate(
    model: str,
    assignments: tuple[str, ...],
    as_json: bool,
    plot: str | None,
    verbose: bool,
    **settings: Any,
) -> None:
    """Sample every observable's response to every forcing of MODEL.

    MODEL is a file, or else a name that `linresp example` lists.

    \b
    Give a tolerance, or a step, a horizon and a number of samples:
      linresp estimate model.yaml --tolerance 1e-3
      linresp estimate model.yaml --step 0.01 --horizon 100 --samples 1e6
    """
    if plot is not None:
        from linresp.plotting.responses import check_destination

        check_destination(Path(plot))

    def load() -> Model:
        from linresp.estimators import named_estimators

        loaded, named = _load(model, assignments), named_estimators().get(settings["estimator"])
        if plot and named and not (named.curve or loaded.quantities.profiles):
            raise InputError(f"--plot has nothing to draw for --estimator {named.name}.")
        return loaded

    with reporting("reading the model"):
        from linresp import api

        result = api.estimate(load, curve=bool(plot), progress=True, **settings)
    _show(result, as_json, verbose)
    if plot is not None:
        result.plot(plot)


@click.command(short_help="Solve a small or linear model, without sampling.")
@_model
@_step
@click.option("--horizon", metavar="T", help="With --step. Default: infinite.")
@click.option("--burn-in", metavar="T0", help="With --horizon. Default: 0.")
@_scheme
@_weight
@_set
@_json
def reference(model: str, assignments: tuple[str, ...], as_json: bool, **settings: Any) -> None:
    """Solve for the responses of MODEL, a file or an example's name, without sampling.

    Alone, this gives the SDE's own response, for a linear model or up to three variables. With
    --step it gives the exact expectation of the clr estimator, for up to two.
    """
    with reporting("solving"):
        from linresp import api

        result = api.reference(_load(model, assignments), **settings)
    _show(result, as_json)


@click.command(short_help="Print a model file to start from.")
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """Print the bundled model NAME, or describe them all."""
    from linresp.model.file import example_list, example_text

    click.echo(example_list() if name is None else example_text(name).rstrip("\n"))


@click.command(short_help="Check the paper's claims on a run's tables.")
@click.argument("run", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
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
