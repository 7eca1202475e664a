"""Copy the full-scale results to where they are committed."""

from pathlib import Path

from linresp.files import write_atomically
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    for source, target in zip(snakemake.input, snakemake.output, strict=True):
        write_atomically(target, Path(source).read_bytes())
