"""Show the verdict, and fail if it says so."""

import sys
from pathlib import Path

from linresp.files import write_atomically
from linresp.reproduction.study.logs import logged
from linresp.reproduction.verdict.output import as_text, read_claims, require_pass

terminal = sys.stderr
with logged(snakemake.log[0]):
    claims = read_claims(Path(snakemake.input.claims).parent)
    print(as_text(claims), file=terminal)
    require_pass(claims)
    write_atomically(Path(snakemake.output.verdict), f"{as_text(claims)}\n".encode())
