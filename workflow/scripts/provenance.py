"""Complete the run's provenance."""

from linresp.reproduction.study.provenance import record_finish
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    record_finish(snakemake.output.record, snakemake.input.start, snakemake.input.timings)
