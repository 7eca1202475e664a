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


def example_list() -> str:
    """Each example's name, beside the comment that opens its file."""
    names = example_names()
    width = max(map(len, names))
    firsts = (example_text(name).partition("\n")[0] for name in names)
    comments = (line[1:].strip() if line.startswith("#") else "" for line in firsts)
    return "\n".join(f"{n:{width}}  {c}".rstrip() for n, c in zip(names, comments, strict=True))


def file_or_example(name: str) -> str:
    """The path itself, unless it is no file and an example has that name."""
    if name in example_names() and not Path(name).is_file():
        return str(_folder() / f"{name}.yaml")
    return name
