"""The example models that come with the package."""

from __future__ import annotations

from pathlib import Path

from linresp.inputs import parse_choice


def _folder() -> Path:
    """A wheel holds a copy of the checkout's config/models."""
    here = Path(__file__).resolve().parent
    bundled = here / "bundled"
    return bundled if bundled.is_dir() else here.parents[2] / "config" / "models"


def example_names() -> list[str]:
    """The examples' names, in alphabetical order."""
    return sorted(path.stem for path in _folder().glob("*.yaml"))


def example_text(name: str) -> str:
    """An example's model file."""
    name = parse_choice(name.removesuffix(".yaml"), "The example's name", example_names())
    return (_folder() / f"{name}.yaml").read_text(encoding="utf-8")
