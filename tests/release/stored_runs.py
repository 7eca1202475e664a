"""What is asked of a release's stored run, in the working folder that the fixture `plan` makes."""

import json
from pathlib import Path

import pandas as pd
from release.comparison import assert_holds

from linresp.reproduction.study.estimates import run_merge, run_part
from linresp.reproduction.study.tables import write_tables

RUN = Path("results/stored")
MAY_IMPROVE = ("checks", "warnings", "path_steps")


def read(path):
    return json.loads(Path(path).read_bytes())


def plan_file(name, value):
    return str(RUN / "estimates" / name / value / "plan.json")


def merged(plan, name, value):
    return run_merge(
        plan.job("merge", name, value=value), plan_file(name, value), plan.parts(name, value), 1
    )


def assert_merges_as_released(plan, name, value):
    rows = read(RUN / "estimates" / name / value / "result.json")["rows"]
    released = [{key: row[key] for key in row if key not in MAY_IMPROVE} for row in rows]
    assert_holds(merged(plan, name, value)["rows"], released, f"{name}/{value}")


def sample_first_part_anew(plan, name, value):
    parts = plan.parts(name, value)
    part = run_part(plan.job("plan", name, value=value), plan_file(name, value), 1, len(parts), 1)
    Path(parts[0]).write_text(json.dumps(read(parts[0]) | part))


def assert_gives_released_tables(plan, names, folder, screened=()):
    paths = {name: folder / f"{name}.csv" for name in names}
    write_tables(plan.tables_job(), paths, screened, need_receipts=True)
    for name, path in paths.items():
        released = pd.read_csv(RUN / "tables" / f"{name}.csv")
        pd.testing.assert_frame_equal(pd.read_csv(path)[released.columns], released, rtol=1e-9)
