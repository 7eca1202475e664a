"""Run one estimator at each budget."""

from linresp.reproduction.study.cost import run_costs
from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    record(snakemake.output.record, lambda: run_costs(snakemake.params.job, snakemake.threads))
