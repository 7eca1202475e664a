"""Draw the run's figures."""

from pathlib import Path

from linresp.reproduction.figures.run import draw_run
from linresp.reproduction.study.logs import logged

with logged(snakemake.log[0]):
    draw_run(Path(snakemake.input.samples).parent, Path(snakemake.output.images[0]).parent)
