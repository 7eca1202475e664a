"""Judge the claims, and compare the run with the committed one."""

from pathlib import Path

from linresp.reproduction.study.receipts import accounted
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.output import write_claims
from linresp.reproduction.verdict.run import load_run

with accounted(snakemake):
    run = load_run(Path(snakemake.input.tables[0]).parent)
    committed = Path(snakemake.input.committed[0]).parent if snakemake.input.committed else None
    write_claims(snakemake.output.table, judge(run, committed))
