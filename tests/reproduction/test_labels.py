"""The workflow's figures, with labels that are long, in other alphabets, or like mathematics."""

import pytest
from matplotlib.text import Text
from reproduction.verdict.editing import Copy

from linresp.reproduction.figures import canvas, draw_run

AWKWARD = r"$\nonsense^$ подвижность 移動度 गति " + "a very long label " * 6


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "experiments",
    [
        ["tilt"],
        ["bias", "barrier", "cost-driven", "centring"],
        ["transport-viscosity", "transport-harmonic"],
    ],
)
def test_no_text_is_cut_off(tmp_path, monkeypatch, experiments):
    copy, save, shown = Copy(tmp_path / "run", *experiments), canvas.save, []
    for column in ("model", "parameter_label", "response_label"):
        copy.tables["experiments"][column] = AWKWARD
    sources = copy.tables["transport"]["source"]
    copy.tables["transport"]["source"] = sources.mask(sources != "linresp", sources + AWKWARD)

    def save_and_measure(figure, path):
        if path.suffix == ".png":
            save(figure, path)
            figure.draw_without_rendering()
            texts = [text for text in figure.findobj(Text) if "nonsense" in text.get_text()]
            for box in map(Text.get_window_extent, texts):
                assert all(box.min >= 0) and all(box.max <= figure.bbox.max), path.name
            shown.append("".join(text.get_text() for text in texts))

    monkeypatch.setattr(canvas, "save", save_and_measure)
    draw_run(copy.save(), tmp_path / "figures")
    assert any(r"$\nonsense^$" in words and "подвижность" in words for words in shown)
