"""Simulate one range of trajectories."""

from linresp.reproduction.study.jobs import simulate_shard
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    start, stop = int(snakemake.wildcards.start), int(snakemake.wildcards.stop)
    simulate_shard(snakemake.params.job, start, stop, snakemake.output.shard, snakemake.threads)
