"""Merge an estimate's shards, and check the result."""

from linresp.reproduction.study.estimates import run_merge
from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    arguments = (snakemake.params.job, snakemake.input.plan, snakemake.input.parts)
    record(snakemake.output.record, lambda: run_merge(*arguments, snakemake.threads))
