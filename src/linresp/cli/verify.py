"""`verify`."""

from __future__ import annotations

import json
import shutil

import click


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
