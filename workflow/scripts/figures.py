"""Draw the run's figures."""

from pathlib import Path

from linresp.reproduction.figures import draw_run
from linresp.reproduction.study.receipts import accounted

with accounted(snakemake):
    draw_run(Path(snakemake.input.samples).parent, Path(snakemake.output.images[0]).parent)
