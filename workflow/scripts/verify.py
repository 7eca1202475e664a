"""Show the verdict, sum up the run, and fail if the verdict says so."""

import sys
from pathlib import Path

from linresp.files import write_atomically
from linresp.reproduction.study.cautions import run_warnings
from linresp.reproduction.study.jobs import read_record
from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.verdict.output import (
    as_text,
    findings,
    read_claims,
    require_pass,
    tests_the_paper,
)

terminal = sys.stderr
with accounted(snakemake):
    folder = Path(snakemake.input.claims).parent
    claims = read_claims(folder)
    if tests_the_paper(claims):
        print(as_text(claims), file=terminal)
    screened = [row for path in snakemake.input.screen for row in read_record(path)["rows"]]
    warnings = run_warnings(snakemake.params.studies, folder, screened)
    places = {"figures": snakemake.params.figures, "report": snakemake.input.pdf}
    text = findings(claims, warnings, folder, **places)
    print(text)
    # A run that passes shows this at its very end.
    if any(claim.fails for claim in claims):
        print(text, file=terminal)
    require_pass(claims)
    write_atomically(snakemake.output.verdict, f"{as_text(claims)}\n".encode())
    write_atomically(snakemake.output.findings, text.encode())
