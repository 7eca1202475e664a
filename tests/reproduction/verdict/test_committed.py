"""The committed full-scale run."""

import math

import pytest
from reproduction.verdict.editing import COMMITTED
from support import ROOT, model

import linresp
from linresp.reproduction.study.config import load_config
from linresp.reproduction.study.csv_files import read_table
from linresp.reproduction.verdict import judge
from linresp.reproduction.verdict.output import read_claims
from linresp.reproduction.verdict.run import load_run


@pytest.fixture(scope="module")
def grid():
    return read_table(COMMITTED, "samples").query("experiment == 'bias'")


def test_the_committed_tables_have_the_papers_sizes(grid):
    planned = load_config(ROOT, [ROOT / "config" / "paper.yaml"])["experiments"]["bias"]
    points = zip(grid["scheme"] + "/" + grid["weight"], grid["step"], strict=True)
    assert sorted(points) == sorted((m, h) for m in planned["methods"] for h in planned["steps"])
    assert set(grid["samples"]) == {5e7}
    assert set(grid["horizon"]) == {100}
    assert set(read_table(COMMITTED, "samples").query("experiment == 'variance'")["samples"]) == {
        1e6
    }


def test_each_committed_point_agrees_with_an_expectation_computed_afresh(grid):
    cosine = model("cosine")
    assert len(grid) > 0
    for row in grid.itertuples():
        settings = {key: getattr(row, key) for key in ("step", "horizon", "scheme", "weight")}
        exact = linresp.reference(cosine, **settings).responses[0].value
        assert row.exact == pytest.approx(exact, abs=1e-9)
        assert row.stderr == pytest.approx(math.sqrt(row.variance / row.samples))
        assert abs(row.value - exact) < 4 * row.stderr, settings


def test_the_committed_claims_are_those_of_the_committed_tables():
    stored, fresh = read_claims(COMMITTED), judge(load_run(COMMITTED))
    assert [(c.key, c.verdict) for c in stored] == [(c.key, c.verdict) for c in fresh]
