"""Merge the results into tables."""

from linresp.reproduction.study.jobs import read_record
from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.study.tables import write_tables

with accounted(snakemake):
    screened = [row for path in snakemake.input.screen for row in read_record(path)["rows"]]
    write_tables(snakemake.params.job, dict(snakemake.output.items()), screened, need_receipts=True)
