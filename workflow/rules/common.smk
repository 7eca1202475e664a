"""The run's settings and plan."""

import atexit
import contextlib
import os
import sys
from pathlib import Path

from snakemake.settings.types import DeploymentMethod
from snakemake.utils import validate

from linresp.errors import InputError
from linresp.reproduction.study.config import FULL_SCALE, load_config
from linresp.reproduction.study.config import packed, read_overrides
from linresp.reproduction.study.plan import ALL_TABLES, JobGraph, part_minutes
from linresp.reproduction.study.plan import shorten_interpreter_path, write_environment

shorten_interpreter_path()

ROOT = Path(workflow.basedir)
ENVIRONMENT = str(ROOT / "workflow" / "envs" / "linresp.yaml")
if DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method:
    ENVIRONMENT = str(write_environment(Path(ENVIRONMENT), ROOT, Path(".snakemake")))
SCRIPTS = ROOT / "workflow" / "scripts"


@contextlib.contextmanager
def refusing():
    """Bad input ends the run with one sentence."""
    try:
        yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


# Files and --config are read again: Snakemake drops repeated keys, and takes 010 for a number.
ARGUMENTS = workflow.config_settings.config_args or []
workflow.config_settings.config_args = packed(ARGUMENTS)
with refusing():
    OVERRIDES = read_overrides(ARGUMENTS)
    PLAN = JobGraph(ROOT, load_config(ROOT, workflow.overwrite_configfiles or [], OVERRIDES))
    RESULT_FILES = PLAN.result_files()
    FIGURES = PLAN.figures()

config.clear()
config.update(PLAN.config)
validate(config, "../schemas/config.schema.yaml", set_default=False)

RUN = config["run"]
RESULTS = PLAN.results
IS_FULL_SCALE = RUN == FULL_SCALE
PUBLISHED = "paper/tables"
PUBLISHED_TABLES = [
    *(f"{PUBLISHED}/{table}.csv" for table in (*ALL_TABLES, "timings")),
    f"{PUBLISHED}/provenance.json",
    f"{PUBLISHED}/replications.csv",
]
PUBLISHED_CLAIMS = f"{PUBLISHED}/claims.csv"
PUBLISHED_PDF = "paper/report.pdf"
PUBLISHED_FILES = [*PUBLISHED_TABLES, PUBLISHED_CLAIMS, PUBLISHED_PDF]
TEMPLATES = Path(os.path.relpath(ROOT / "paper"))


wildcard_constraints:
    experiment=r"[\w-]+",
    estimator=r"[a-z+-]+",
    step=r"[0-9.e+-]+",
    start=r"\d+",
    stop=r"\d+",
    value=r"[0-9.e+-]+|single",
    part=r"\d+",
    parts=r"\d+",
