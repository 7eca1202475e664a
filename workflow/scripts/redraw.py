"""Make the full-scale figures, claims and report from the committed tables."""

from pathlib import Path

from linresp.reproduction.figures import draw_run
from linresp.reproduction.report import build_report
from linresp.reproduction.study.receipts import logged
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.output import require_pass, write_claims
from linresp.reproduction.verdict.run import load_run

with logged(snakemake.log[0]):
    tables, figures = Path(snakemake.params.tables), Path(snakemake.params.figures)
    claims = judge(load_run(tables))
    draw_run(tables, figures)
    write_claims(snakemake.params.claims, claims)
    build_report(tables, figures, Path(snakemake.params.templates), Path(snakemake.params.pdf))
    require_pass(claims)
