"""Complete the run's provenance."""

from linresp.study.logs import logged
from linresp.study.provenance import record_finish

with logged(snakemake.log[0]):
    record_finish(snakemake.output.record, snakemake.input.start, snakemake.input.timings)
