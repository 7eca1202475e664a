"""Draw the full-scale figures from the committed tables."""

from pathlib import Path

from linresp.plots.run import draw_run
from linresp.study.logs import logged

with logged(snakemake.log[0]):
    draw_run(Path(snakemake.params.tables), Path(snakemake.params.figures))
