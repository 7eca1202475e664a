"""Run an experiment at each of its sizes."""

from closed_forms import CLOSED_FORMS

from linresp.reproduction.study.jobs import record
from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.study.sweep import run_scaling, run_transport

with accounted(snakemake):
    job, threads = snakemake.params.job, snakemake.threads
    if job["kind"] == "scaling":
        record(snakemake.output.record, lambda: run_scaling(job, threads))
    else:
        record(snakemake.output.record, lambda: run_transport(job, CLOSED_FORMS, threads))
