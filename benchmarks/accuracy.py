"""Time to an accuracy, with start-up and warm caches, and any loss since the release."""

from __future__ import annotations

import argparse
import io
import statistics
import subprocess
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import gallery

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "812ab20"
#: (bundled model, tolerance).
TARGETS = (
    ("cosine", 1e-4),
    ("cosine", 1e-6),
    ("washboard", 1e-4),
    ("langevin", 1e-3),
    ("rotors-64", 1e-3),
)
_SAMPLED = ("--solver", "none")
ESTIMATORS = ("windowed", "path-kernel", "finite-difference")
_BRIEF = 10
#: A model whose kernel also watches for narrow features.
_WATCHED = gallery.MODELS / "binding-site.yaml"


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


def targets() -> None:
    _table("model", "tolerance", "seconds", "steps", "estimator", "controls")
    for name, tolerance in TARGETS:
        file = ROOT / "config" / "models" / f"{name}.yaml"
        done = _warm(partial(gallery.run, file, "--tolerance", tolerance, *_SAMPLED))
        steps, settings = float(done.result["path_steps"]), done.result["settings"]
        _row(name, tolerance, done.seconds, steps, settings["estimator"], settings["controls"])


def regressions(release: Path, names: list[str]) -> None:
    _table("case that the release answers", "seconds", "the release's seconds")
    for name in names:
        theirs = _warm(partial(gallery.ask, name, 0, source=release / "src"))
        if theirs.result and not theirs.doubts and gallery.verdict(name, theirs)[1]:
            _row(name, _warm(partial(gallery.ask, name, 0)).seconds, theirs.seconds)


def kernels(release: Path) -> None:
    """At fixed settings the work is the same, and the checks are what differs."""
    _table("model", "seconds", "the release's seconds", "ratio")
    for file, samples in ((ROOT / "config/models/cosine.yaml", 4e5), (_WATCHED, 5e4)):
        options = ("--step", 0.001, "--horizon", 10, "--samples", samples, "--scheme", "euler")
        rounds = [
            [gallery.run(file, *options, source=tree / "src").seconds for tree in (ROOT, release)]
            for _ in range(6)
        ]
        ours, theirs = map(statistics.median, zip(*rounds[1:], strict=True))
        _row(file.stem, ours, theirs, ours / theirs)


def controls(names: list[str], tighter: float) -> None:
    _table("case", "functions kept", "seconds", "with --controls none")
    for name in names:
        tolerance = ("--tolerance", gallery.CASES[name]["tolerance"] / tighter, *_SAMPLED)
        on, off = (
            _warm(partial(gallery.ask, name, 0, *tolerance, "--controls", choice))
            for choice in ("auto", "none")
        )
        _row(name, on.result["settings"]["controls"], on.seconds, off.seconds)


def choices(names: list[str], tighter: float) -> None:
    _table("case", "auto", *ESTIMATORS)
    for name in names:
        tolerance = ("--tolerance", gallery.CASES[name]["tolerance"] / tighter, *_SAMPLED)
        runs = (gallery.ask(name, 0, *tolerance, "--estimator", e) for e in ("auto", *ESTIMATORS))
        _row(name, *(run.seconds if run.result and not run.doubts else "no answer" for run in runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "section", choices=["targets", "regressions", "kernels", "controls", "choices"]
    )
    parser.add_argument("only", nargs="*", help="the gallery's names or groups")
    parser.add_argument("--tighter", type=float, default=1, help="divides the cases' tolerances")
    arguments = parser.parse_args()
    names = gallery.selected(arguments.only)
    if arguments.section == "targets":
        return targets()
    if section := {"choices": choices, "controls": controls}.get(arguments.section):
        return section(names, arguments.tighter)
    command = ["git", "archive", RELEASE, "src", "config"]
    archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        if arguments.section == "kernels":
            return kernels(Path(folder))
        return regressions(Path(folder), names)


if __name__ == "__main__":
    main()
