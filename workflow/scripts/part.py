"""Run one share of a plan's trajectories."""

from linresp.reproduction.study.estimates import run_part
from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    share = int(snakemake.wildcards.part), int(snakemake.wildcards.parts)
    arguments = (snakemake.params.job, snakemake.input.plan, *share, snakemake.threads)
    record(snakemake.output.record, lambda: run_part(*arguments))
