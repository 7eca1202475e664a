"""Run the checks on a small sample of each ensemble."""

from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.study.sweep import screen

with accounted(snakemake):
    record(snakemake.output.record, lambda: screen(snakemake.params.jobs, snakemake.threads))
