"""Note the state of the checkout."""

from linresp.reproduction.study.provenance import record_start
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    params = snakemake.params
    record_start(snakemake.output.record, params.root, snakemake.config, params.code)
