"""Note the state of the checkout."""

from pathlib import Path

from linresp.reproduction.study.logs import logged
from linresp.reproduction.study.provenance import record_start

with logged(snakemake.log[0]):
    root = Path(snakemake.params.root)
    record_start(snakemake.output.record, root, snakemake.config, snakemake.params.code)
