"""Model files, and the examples that come with the package."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from linresp.errors import InputError
from linresp.inputs import check_keys, parse_choice, parse_count
from linresp.inputs.text import read_text, shown
from linresp.inputs.yaml_file import Document, parse_document
from linresp.model.given import with_changes
from linresp.model.keyed import ShapeError
from linresp.model.model import Model

FORMAT = 1
MAX_CHARACTERS = 300_000
_REQUIRED = ("state", "drift", "diffusion", "forcings", "observables")
_KEYS = [key for key in inspect.signature(Model).parameters if key != "name"] + ["format"]
_NOTHING: tuple[Any, ...] = ("", "~", "null", [], {})


def _texts(data: Any) -> set[str]:
    """The distinct values in a file: each is parsed once."""
    if isinstance(data, str):
        return {data}
    return set().union(*map(_texts, data.values() if isinstance(data, dict) else data))


def _keys(data: Any) -> dict[str, Any]:
    """The keys of a file, which are the arguments of `Model`."""
    # A newer format may have other keys, so its number is the more useful refusal.
    if isinstance(data, dict) and parse_count(data.get("format", FORMAT), "format") > FORMAT:
        raise InputError(
            f"the file has format {data['format']}, but this version of linresp reads format "
            f"{FORMAT}; upgrade linresp."
        )
    check_keys(data, _KEYS, "the model")
    if not data:
        raise InputError("the file is empty; `linresp example cosine` prints one to start from.")
    for key in _REQUIRED:
        if data.get(key, "") == "":
            raise InputError(f"the key {key!r} is {'empty' if key in data else 'missing'}.")
    if sum(map(len, _texts(data))) > MAX_CHARACTERS:
        raise InputError(f"the expressions exceed the limit of {MAX_CHARACTERS} characters in all.")
    return {k: v for k, v in data.items() if k in _REQUIRED or v not in _NOTHING}


def _build(document: Document, parameters: Mapping[Any, Any], path: Path) -> Model:
    keys = with_changes(_keys(document.data), parameters.items(), path.parent)
    commas = document.tight_commas
    try:
        model = Model.from_keys(keys, path.stem, path)
    except ShapeError as error:
        if error.key not in commas:
            raise
        advice = f"if {shown(commas[error.key])} is one number, write it with a decimal point"
        raise InputError(f"{str(error).removesuffix('.')}; {advice}.") from None
    # Rows of σ may have any length, so nothing else would show that [[1,5]] meant 1.5.
    if "diffusion" in commas and model.noise_dimension not in (1, model.dimension):
        raise InputError(
            f"diffusion: {shown(commas['diffusion'])} is ambiguous: write a decimal point for one "
            "number, or a space after the comma for two entries."
        )
    return model


def load_model(path: str | Path, parameters: Mapping[Any, Any] | None = None) -> Model:
    """Read a model file.

    Args:
        path: a YAML file, such as `linresp example cosine` prints.
        parameters: other values for parameters, entries of tables or sizes, by name.

    Returns:
        The model.

    Raises:
        InputError: naming the file and the cause, if it cannot be used.

    Example:
        >>> linresp.load_model("cosine.yaml", {"a": 2}).parameters
        {'a': 2.0}
    """
    document = parse_document(read_text(path), path)
    try:
        return _build(document, parameters or {}, Path(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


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
    comments = {name: "".join(re.findall(r"\A# *(.*)", example_text(name))) for name in names}
    return "\n".join(f"{name:{width}}  {comment}".rstrip() for name, comment in comments.items())


def file_or_example(name: str) -> str:
    """The path itself, unless it is no file and an example has that name."""
    if name in example_names() and not Path(name).is_file():
        return str(_folder() / f"{name}.yaml")
    return name
