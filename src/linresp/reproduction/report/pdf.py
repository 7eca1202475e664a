"""Typesetting, with no network, no system font and no date."""

from __future__ import annotations

import json
import shutil
import tempfile
from pathlib import Path

from linresp.errors import InputError, RunError
from linresp.files import write_atomically
from linresp.inputs import parse_run_name
from linresp.reproduction.report.data import report_data
from linresp.reproduction.verdict.run import load_run


def build_report(tables: Path, figures: Path, templates: Path, target: Path) -> None:
    """Write the PDF of the run with these folders of tables and figures."""
    import typst

    data = report_data(load_run(tables))
    parts = [data["grid"], data["variance"], data["transport"], *data["costs"]]
    stems = [parse_run_name(stem) for part in parts if part for stem in part["figures"].values()]
    sources = {templates / "report.typ", *templates.glob("*.typ")}
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        for source in (*sources, *(figures / f"{stem}.pdf" for stem in stems)):
            if not source.is_file():
                raise InputError(f"The report needs {source}, which is missing.")
            shutil.copyfile(source, root / source.name)
        (root / "data.json").write_text(json.dumps(data, allow_nan=False))
        try:
            pdf = typst.compile(str(root / "report.typ"), root=scratch, ignore_system_fonts=True)
        except RuntimeError as error:
            raise RunError(f"Typst could not build the report: {error}") from None
    assert isinstance(pdf, bytes)
    write_atomically(target, pdf)
