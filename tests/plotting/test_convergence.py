"""The plot behind `linresp estimate --plot`."""

from dataclasses import replace

import pytest

from linresp import InputError, Response, Result
from linresp.files import PLOT_SUFFIXES, check_destination
from linresp.plotting.responses import draw_panels
from linresp.plotting.style import styled
from linresp.result import Curve


def result(observable="x"):
    points = [
        (window, [Response(observable, "_push", value, 0.05, low=value - 0.1, high=value + 0.1)])
        for window, value in ((1, 0.5), (2, 0.8), (4, 0.9))
    ]
    return Result(tuple(points[1][1]), {"window": 2}, curve=Curve("window", points))


def test_the_curve_its_bars_and_the_chosen_window_are_drawn():
    axes = draw_panels(result()._panels()).axes[0]
    line, _, (bars,) = axes.containers[0]
    assert list(line.get_ydata()) == [0.5, 0.8, 0.9]
    assert bars.get_segments()[0].ravel() == pytest.approx([1, 0.4, 1, 0.6])
    assert list(axes.lines[-1].get_xdata()) == [2, 2]


@pytest.mark.parametrize("name", ["a.pdf", "a.PNG", "a.svg"])
def test_a_file_is_the_same_bytes_each_time(tmp_path, name, monkeypatch):
    contents = []
    for date in ("1000000000", "1500000000"):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", date)
        result().plot(tmp_path / name)
        contents.append((tmp_path / name).read_bytes())
    assert contents[0] == contents[1]


@pytest.mark.parametrize("label", [r"$\nosuch$", r"\$a_$", "$x^$ and $"])
def test_labels_are_not_read_as_mathematics(tmp_path, label):
    result(label).plot(tmp_path / "a.svg")
    assert f"Response of {label} to _push" in (tmp_path / "a.svg").read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "label", ["W" * 150, "the heat that flows " * 12, "温度 ताप θερμότητα حرارة 🔥\t$\x07"]
)
def test_any_label_is_drawn_whole_and_without_a_warning(tmp_path, caplog, label):
    result(label).plot(tmp_path / "a.pdf")
    with styled():
        figure = draw_panels(result(label)._panels())
        figure.draw_without_rendering()
        box = figure.get_tightbbox()
    assert figure.bbox_inches.contains(*box.min) and figure.bbox_inches.contains(*box.max)
    assert figure.axes[0].title.get_text().endswith("_push")
    assert [record for record in caplog.records if record.levelname == "WARNING"] == []


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.doc", "must end in"),
        ("a", "must end in"),
        ("no/a.png", "not exist"),
        ("d.png", "folder"),
    ],
)
def test_bad_destinations_are_refused(tmp_path, name, cause):
    (tmp_path / "d.png").mkdir()
    with pytest.raises(InputError, match=cause):
        check_destination(tmp_path / name, PLOT_SUFFIXES)


def test_a_result_without_a_curve_is_refused(tmp_path):
    with pytest.raises(InputError, match="no curve"):
        replace(result(), curve=None).plot(tmp_path / "a.png")
    assert not list(tmp_path.iterdir())
