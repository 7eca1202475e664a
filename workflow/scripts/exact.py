"""Solve for an experiment's exact answers."""

from closed_forms import CLOSED_FORMS

from linresp.study.exact import solve_study
from linresp.study.jobs import record
from linresp.study.logs import logged

with logged(snakemake.log[0]):
    record(snakemake.output.record, lambda: solve_study(snakemake.params.job, CLOSED_FORMS))
