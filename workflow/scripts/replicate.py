"""Sample again any point that disagrees with its exact value."""

from pathlib import Path

from linresp.reproduction.study.csv_files import write_table
from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.verdict.agreement import replicate
from linresp.reproduction.verdict.run import load_run

with accounted(snakemake):
    run = load_run(Path(snakemake.input[0]).parent)
    rows = replicate(run, snakemake.params.jobs, snakemake.threads)
    write_table(snakemake.output.table, "replications", rows)
