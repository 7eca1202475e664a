"""Merge the results into tables."""

from linresp.reproduction.study.logs import logged
from linresp.reproduction.study.tables import write_tables

with logged(snakemake.log[0]):
    write_tables(snakemake.params.job, dict(snakemake.output.items()))
