"""Put a partial run's experiments into the committed tables: see docs/workflow.md."""

import argparse
from pathlib import Path

from linresp.errors import InputError, RunError
from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.provenance import adopt
from linresp.reproduction.verdict.run import COMMITTED, load_run, locate

ROOT = Path(__file__).resolve().parent.parent

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("run", help="a finished run's name, or its folder")
try:
    tables = load_run(locate(parser.parse_args().run)).folder
    names = adopt(tables, ROOT / COMMITTED, load_config(ROOT, [ROOT / "config" / "paper.yaml"]))
except (InputError, RunError) as error:
    parser.exit(2, f"error: {error}\n")
print(f"Replaced {', '.join(names)}. Now run: ./run snakemake --cores 1 redraw")
