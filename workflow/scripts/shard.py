"""Simulate one range of trajectories."""

from linresp.reproduction.study.jobs import simulate_shard
from linresp.reproduction.study.logs import logged

with logged(snakemake.log[0]):
    start, stop = int(snakemake.wildcards.start), int(snakemake.wildcards.stop)
    simulate_shard(snakemake.params.job, start, stop, snakemake.output.shard, snakemake.threads)
