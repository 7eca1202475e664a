"""Run an estimate's pilots, and store its plan."""

from linresp.reproduction.study.estimates import run_plan
from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    record(snakemake.output.record, lambda: run_plan(snakemake.params.job, snakemake.threads))
