"""Time to an accuracy, beside the release in the same run, with start-up and warm caches."""

from __future__ import annotations

import argparse
import io
import subprocess
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import gallery

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "dd7cc11"
#: (bundled model, tolerance, whether the release can do it in minutes).
TARGETS = (
    ("cosine", 1e-4, True),
    ("washboard", 1e-4, True),
    ("cosine", 1e-6, False),
    ("langevin", 1e-3, True),
    ("rotors-64", 1e-3, True),
)
ESTIMATORS = ("windowed", "path-kernel", "finite-difference")
_BRIEF = 10


def _warm(run: Callable[[], gallery.Run]) -> gallery.Run:
    """A brief run is repeated, now that its kernels are cached. A long one hardly gains."""
    first = run()
    return run() if first.seconds < _BRIEF else first


def _row(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def _table(*titles: str) -> None:
    print()
    _row(*titles)
    _row(*["---"] * len(titles))


def targets(release: Path) -> None:
    _table("model", "tolerance", "seconds", "steps", "the release's seconds", "ratio")
    for name, tolerance, is_feasible in TARGETS:
        file, options = Path("config", "models", f"{name}.yaml"), ("--tolerance", tolerance)
        gallery.run(ROOT / file, *options)
        ours = gallery.run(ROOT / file, *options)
        cells: tuple[object, ...] = ("", "")
        if is_feasible:
            theirs = gallery.run(release / file, *options, source=release / "src")
            cells = (theirs.seconds, theirs.seconds / ours.seconds)
        _row(name, tolerance, ours.seconds, float(ours.result["path_steps"]), *cells)


def regressions(release: Path, names: list[str]) -> None:
    _table("case that the release answers", "seconds", "the release's seconds")
    for name in names:
        theirs = _warm(lambda name=name: gallery.ask(name, 0, source=release / "src"))
        if theirs.result and not theirs.doubts and gallery.verdict(name, theirs)[1]:
            _row(name, _warm(lambda name=name: gallery.ask(name, 0)).seconds, theirs.seconds)


def choices(names: list[str], tighter: float) -> None:
    _table("case", "auto", *ESTIMATORS)
    for name in names:
        tolerance = ("--tolerance", gallery.CASES[name]["tolerance"] / tighter)
        runs = (gallery.ask(name, 0, *tolerance, "--estimator", e) for e in ("auto", *ESTIMATORS))
        _row(name, *(run.seconds if run.result and not run.doubts else "no answer" for run in runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["targets", "regressions", "choices"])
    parser.add_argument("only", nargs="*", help="the gallery's names or groups")
    parser.add_argument("--tighter", type=float, default=1, help="divides the choices' tolerances")
    arguments = parser.parse_args()
    names = gallery.selected(arguments.only)
    if arguments.section == "choices":
        return choices(names, arguments.tighter)
    command = ["git", "archive", RELEASE, "src", "config"]
    archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        if arguments.section == "targets":
            return targets(Path(folder))
        return regressions(Path(folder), names)


if __name__ == "__main__":
    main()
