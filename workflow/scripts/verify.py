"""Show the verdict and the warnings, and fail if it says so."""

import sys
from pathlib import Path

from linresp.files import write_atomically
from linresp.reproduction.study.cautions import run_warnings
from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.verdict.output import as_text, read_claims, require_pass

terminal = sys.stderr
with accounted(snakemake):
    claims = read_claims(Path(snakemake.input.claims).parent)
    print(as_text(claims), file=terminal)
    for warning in run_warnings(snakemake.params.studies, Path(snakemake.input.sweeps).parent):
        for stream in (sys.stderr, terminal):
            print(f"Warning: {warning}", file=stream)
    require_pass(claims)
    write_atomically(Path(snakemake.output.verdict), f"{as_text(claims)}\n".encode())
