"""How a result gives, prints and draws the responses to a whole table."""

import numpy as np
import pytest

import linresp
from linresp import InputError, Response, Result
from linresp.model.keyed import entry_names
from linresp.model.quantities import Profile
from linresp.plotting.responses import draw_panels


def result(shape, observables=("x",), profiles=()):
    """The n-th entry's response is (−1)ⁿ n."""
    rows = tuple(
        Response(observable, forcing, (-1) ** n * n, 0.1, error=0.3)
        for observable in observables
        for n, forcing in enumerate(entry_names("W", shape))
    )
    return Result(rows, {}, profiles=profiles, tables={"W": shape})


def test_a_gradient_has_the_table_s_shape_and_order():
    model = linresp.Model(
        state="x",
        parameters={"W": [[1, 2, 3], [4, 5, 6]]},
        drift="sum((3*i + j)*W[i, j] for i in range(2) for j in range(3)) - x",
        diffusion=1,
        forcings={"push": 1, "weights": {"parameter": "W"}},
        observables={"x": "x", "minus": "-x"},
    )
    solved = linresp.reference(model.entry_by_entry())
    value, stderr, error = solved.gradient("minus", "weights")
    assert value == pytest.approx(-np.arange(6).reshape(2, 3))
    assert np.isnan(stderr).all() and error.max() < 1e-6
    with pytest.raises(InputError, match=r"whole table \('weights'\), not 'push'"):
        solved.gradient("x", "push")


def test_the_largest_entries_are_printed_and_all_are_stored():
    large = result((50, 50))
    lines = str(large).splitlines()
    assert lines[0] == "response of x to W (the 10 largest of 2500 entries; --json has all):"
    assert (len(lines), lines[2].split()[:3]) == (13, ["W[49,", "49]", "-2499"])
    assert large._repr_html_().count("<tr>") == 11 and "10 largest" in large._repr_html_()
    assert len(large.to_dict()["responses"]) == len(large.to_dataframe()) == 2500
    for forcing, message in ((None, "Name one forcing"), ("W", "call `gradient`")):
        with pytest.raises(InputError, match=message) as refusal:
            large.response("x", forcing)
        assert len(str(refusal.value)) < 400


def test_a_list_is_drawn_with_error_bars():
    line, _, (bars,) = draw_panels(result((3,))._panels()).axes[0].containers[0]
    assert list(line.get_ydata()) == [0, -1, 2]
    assert bars.get_segments()[2].ravel() == pytest.approx([2, 1.7, 2, 2.3])


@pytest.mark.parametrize("shape", [(2, 3), (2, 2, 3)])
def test_a_matrix_is_drawn_as_a_heat_map(shape):
    (image,) = draw_panels(result(shape)._panels()).axes[0].images
    assert image.get_array().tolist() == result(shape).gradient().value.reshape(-1, 3).tolist()


def test_a_profile_s_heat_map_has_a_row_for_each_entry():
    profile = Profile("T[i]", {"i": range(2)}, ("T[0]", "T[1]"))
    (image,) = draw_panels(result((3,), profile.entries, (profile,))._panels()).axes[0].images
    assert image.get_array().tolist() == [[0, -1, 2]] * 2
