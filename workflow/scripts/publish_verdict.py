"""Copy the full-scale claims and report to where they are committed."""

from pathlib import Path

from linresp.files import write_atomically
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    for name, target in snakemake.output.items():
        write_atomically(target, Path(snakemake.input[name]).read_bytes())
