"""Complete the run's provenance."""

from linresp.reproduction.study.logs import logged
from linresp.reproduction.study.provenance import record_finish

with logged(snakemake.log[0]):
    record_finish(snakemake.output.record, snakemake.input.start, snakemake.input.timings)
