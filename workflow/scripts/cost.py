"""Run one estimator at each budget."""

from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.study.sweep import run_costs

with accounted(snakemake):
    record(snakemake.output.record, lambda: run_costs(snakemake.params.job, snakemake.threads))
