"""Estimate the response at each value of a parameter."""

from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.study.sweep import run_sweep

with accounted(snakemake):
    record(snakemake.output.record, lambda: run_sweep(snakemake.params.job, snakemake.threads))
