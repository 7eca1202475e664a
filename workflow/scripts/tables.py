"""Merge the results into tables."""

from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.study.tables import write_tables

with accounted(snakemake):
    write_tables(snakemake.params.job, dict(snakemake.output.items()), need_receipts=True)
