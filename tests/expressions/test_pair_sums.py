"""Which sums have a cutoff, and their compiled values against NumPy's."""

import numpy as np
import pytest

from linresp.engine import Kernel, nests, totals
from linresp.expressions import numeric
from linresp.expressions.arrays import Total, array, holds_arrays
from linresp.expressions.pair_sums import as_pair_sum, largest_cutoff
from linresp.expressions.reader import read_entry
from linresp.expressions.scope import Scope

COUNT = 80
Q, RC, L = array("q", (COUNT, 2)), array("rc"), array("L")
VALUES = {Q: np.random.default_rng(0).uniform(-9, 9, (COUNT, 2, 3)), RC: 1.5, L: 7.0}
HALF = "for i in range(80) for j in range(i)"


def total(term, image="wrap(D, L)", clauses=HALF):
    """In the term, R2 is the squared distance; in the image, D is a difference."""
    square = f"sum(({image.replace('D', '(q[i, a] - q[j, a])')})^2 for a in range(2))"
    text = f"sum({term.replace('R2', square)} {clauses})"
    (found,) = read_entry(Scope({"q": Q, "rc": RC, "L": L}, short=4), text, "V").atoms(Total)
    return found


@pytest.fixture
def listed(monkeypatch):
    """Compiles even these short sums, and says of each call whether it went by a list."""
    calls, run = [], Kernel.run
    monkeypatch.setattr(totals, "_FEWEST_TRIPS", 1000)
    monkeypatch.setattr(nests, "_PER_PARTICLE", -1000)
    monkeypatch.setattr(Kernel, "run", lambda k, *a: calls.append(bool(k.listing)) or run(k, *a))
    return calls


def cutoff_of(node, values=VALUES):
    found = as_pair_sum(node, holds_arrays)
    return found and largest_cutoff(found.cutoff.limits, COUNT, values)


@pytest.mark.parametrize(
    ("node", "cutoff"),
    [
        (total("where(R2 < rc^2, 1/R2, -1)"), 1.5),
        (total("where(sqrt(R2) >= 2*rc, 0, 1/R2)", "D"), 3),
        (total("(R2/rc < 2)*R2", "D - L*floor(D/L + 1/2)"), 3**0.5),
        (total("heaviside(1 - sqrt(R2 + 0.75))", "mod(D + L/2, L) - L/2"), 0.5),
        (total("max(0, 1 - sqrt(R2)/rc)^2 + exp(min(R2, 4))"), 2),
        (total("(1 < R2 < 4)*q[i, 0]*q[j, 1]*q[0, 0]"), 2),
        (total("where(R2 < 1 + (i < 3) + 2*mod(j, 2), R2, (-1)^(i + j))"), 2),
        (
            total(
                "where(R2 < 1, 1/R2, 1)", clauses="for i in range(80) for j in range(80) if j != i"
            ),
            1,
        ),
        (total("R2 < 1", clauses="for i in range(30) for j in range(i + 5, 80)"), 1),
    ],
    ids=range(9),
)
def test_a_cutoff_is_found_and_loses_no_pair(node, cutoff, listed):
    assert cutoff < cutoff_of(node) < 1.001 * cutoff
    expected = numeric.evaluate([node], VALUES, (3,))
    np.testing.assert_allclose(totals.evaluate([node], VALUES, (3,)), expected, rtol=1e-10)
    assert listed == [True]


@pytest.mark.parametrize(
    "term",
    [
        "exp(-R2)",
        "where(R2 > 1, 1/R2, 1)",
        "where(R2 < 1, 1, 0) + 1/R2",
        "where(R2 < 1, 0, q[i, 0])",
        "where(R2 < q[0, 0], 1, 0)",
        "where(R2 < 1 or i == j + 1, R2, 0)",
        "(q[i, 0] - q[j, 1])^2 < 1",
        "(q[i, 0] - q[j, 0])^2 - (q[i, 1] - q[j, 1])^2 < 1",
        "wrap(q[i, 0] - q[j, 0], L)^2 + (q[i, 0] - q[j, 0])^2 < 1",
        "(R2 < 1)*q[i - j, 0]",
        "(R2 < 1)*q[j + 1, 0]",
        "(R2 < 1)*(-1)^(i*j)",
        "(R2 < 1)*floor((i - j)/49)",
    ],
)
def test_any_other_sum_keeps_all_its_pairs(term):
    assert cutoff_of(total(term)) is None


def test_a_scale_that_turns_out_negative_leaves_no_cutoff():
    assert cutoff_of(total("R2/rc < 1"), VALUES | {RC: -1.0}) == np.inf


@pytest.mark.parametrize("place", [np.nan, np.inf])
def test_all_pairs_are_taken_where_a_list_cannot_be_made(place, listed):
    values, node = VALUES | {Q: VALUES[Q].copy()}, total("where(R2 < 1, R2, 0)")
    values[Q][5, 0, 1] = place
    found = (m.evaluate([node], values, (3,)) for m in (totals, numeric))
    np.testing.assert_allclose(*found, rtol=1e-12)
    assert listed == [True, False]


@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_a_compiled_sum_follows_its_constants_and_takes_points_of_any_shape(shape, listed):
    node = total("exp(-R2/rc + q[0, 0]*q[j, 1])", "D")
    places = np.random.default_rng(1).normal(size=(COUNT, 2, *shape))
    for width in (1.5, 2.5, np.random.default_rng(2).uniform(1, 2, shape)):
        values = {Q: places, RC: width}
        found = (m.evaluate([node], values, shape) for m in (totals, numeric))
        np.testing.assert_allclose(*found, rtol=1e-12)
    assert listed == [False] * 3
