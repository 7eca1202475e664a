"""Judge the claims, and compare the run with the committed one."""

from pathlib import Path

from linresp.study.logs import logged
from linresp.verdict import judge
from linresp.verdict.output import write_claims
from linresp.verdict.run import load_run

with logged(snakemake.log[0]):
    run, committed = load_run(Path(snakemake.input.tables[0]).parent), snakemake.params.committed
    write_claims(snakemake.output.table, judge(run, Path(committed) if committed else None))
