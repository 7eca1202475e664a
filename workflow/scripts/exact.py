"""Solve for an experiment's exact answers."""

from closed_forms import CLOSED_FORMS

from linresp.reproduction.study.exact import solve_study
from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    record(snakemake.output.record, lambda: solve_study(snakemake.params.job, CLOSED_FORMS))
