"""Typeset the report."""

from pathlib import Path

from linresp.reproduction.report import build_report
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    tables, figures = (Path(snakemake.input[key][0]).parent for key in ("tables", "figures"))
    build_report(tables, figures, Path(snakemake.input.template).parent, Path(snakemake.output.pdf))
