"""Other ways to write a model file, each of which must leave the model as it is."""

import re

from grammar.coefficients import misreadings
from grammar.library import Built, described, load
from grammar.models import Drawn
from grammar.reader import Reader, split
from grammar.refusals import is_rightly_unread


def _replaced(text, values):
    if isinstance(text, list):
        return [_replaced(entry, values) for entry in text]
    # A name that has an index already is left as it is.
    return re.sub(r"\b[a-zA-Z]\w*\b(?!\[)", lambda m: str(values.get(m[0], m[0])), str(text))


def _with_fields(keys, rewrite, names=("drift", "diffusion", "initial")):
    """`rewrite` is applied to each forcing that is a field, and to these keys of the file."""

    def field(given):
        is_matrix = isinstance(given, list) and isinstance(given[0], list)
        is_varied = isinstance(given, dict) and "parameter" in given
        return given if is_matrix or is_varied else rewrite(given)

    forcings = {name: field(given) for name, given in keys["forcings"].items()}
    return (
        keys | {name: field(keys[name]) for name in names if name in keys} | {"forcings": forcings}
    )


def by_name(keys):
    """No lists, and no bare keys for arrays."""
    reader = Reader(keys)

    def rewrite(given):
        if not isinstance(given, dict):
            texts = given if isinstance(given, list) else [given] * len(reader.shapes)
            given = dict(zip(reader.shapes, texts, strict=True))
        found = {}
        for key, text in given.items():
            indices = ", ".join("uv"[: len(reader.shapes.get(key, ()))])
            entries = {x: f"{x}[{indices}]" for x in reader.arrays if indices}
            # The tables of `interp` go whole.
            entries = {x: e for x, e in entries.items() if not re.match("knots|Y", x)}
            found[entries.get(key, key)] = _replaced(text, entries)
        return found

    return _with_fields(keys, rewrite, ("drift", "diffusion", "initial", "periodic", "reflecting"))


def a_key_for_each_entry(keys):
    reader = Reader(keys)

    def rewrite(given):
        return {
            reader.names[row]: _replaced(text, free)
            for key, text in given.items()
            for row, free in reader.covered(key)
        }

    return _with_fields(keys, rewrite, ("drift", "diffusion", "initial", "periodic", "reflecting"))


def one_key_for_all(keys):
    def rewrite(given):
        found = {}
        for key, text in given.items():
            name, parts = split(key)
            pairs = list(zip("uv", parts, strict=False))
            whole = f"{name}[{', '.join(new for new, _ in pairs)}]" if parts else name
            text = _replaced(text, {old: new for new, old in pairs if old.islower()})
            if tests := [f"{new} == {old}" for new, old in pairs if not old.islower()]:
                text = f"where({' and '.join(tests)}, {text}, 0)"
            found[whole] = f"{found[whole]} + {text}" if whole in found else text
        return found

    return _with_fields(keys, rewrite)


def through_lets(keys):
    lets = dict(keys.get("let", {}))

    def rewrite(given):
        found = {}
        for key, text in given.items():
            indices = ", ".join(part for part in split(key)[1] if part.islower())
            found[key] = f"g{len(lets)}" + f"[{indices}]" * bool(indices)
            lets[found[key]] = text
        return found

    return _with_fields(keys, rewrite) | {"let": lets}


def with_literals(keys):
    """For each parameter that is a number, unless it is varied or `diff` may be taken in it."""
    kept = {*re.findall(r"'parameter': '(\w+)", str(keys)), *re.findall(r", (a\d+)\)", str(keys))}
    given = keys.get("parameters", {})
    numbers = {k: v for k, v in given.items() if isinstance(v, int | float) and k not in kept}

    def rewrite(value):
        if isinstance(value, dict):
            return {key: rewrite(entry) for key, entry in value.items()}
        return _replaced(value, numbers) if isinstance(value, str | list) else value

    return rewrite(keys | {"parameters": {k: v for k, v in given.items() if k not in numbers}})


def with_named_noises(keys):
    given, reader = keys["diffusion"], Reader(keys)
    if "noises" in keys:
        return keys
    if reader.is_matrix:
        rows = (" + ".join(f"({s})*w[{k}]" for k, s in enumerate(row)) for row in given)
        kicks = dict(zip(reader.names, rows, strict=True))
        return keys | {"noises": {"w": len(given[0])}, "diffusion": kicks}
    noises = {f"w{x}": list(shape) for x, shape in reader.shapes.items()}
    return keys | {"noises": noises, "diffusion": {k: f"({s})*w{k}" for k, s in given.items()}}


def in_reverse(keys):
    """The variables, and the keys for them, in the other order."""
    reader = Reader(keys)
    keys = _with_fields(keys, lambda given: dict(reversed(given.items())))
    if reader.is_matrix:
        keys["diffusion"] = keys["diffusion"][::-1]
    return keys | {"state": {x: list(shape) for x, shape in reversed(reader.shapes.items())}}


REWRITINGS = (
    a_key_for_each_entry,
    one_key_for_all,
    through_lets,
    with_literals,
    with_named_noises,
    in_reverse,
)


def rewritings(built, reader):
    """The library reads each rewriting as the reader does the original, in that order."""
    keys = by_name(reader.keys)
    for rewrite in REWRITINGS:
        other = rewrite(keys)
        try:
            rewritten = Built(load(Drawn(other).text))
        except Exception as error:
            if not is_rightly_unread(error, reader):
                yield f"{rewrite.__name__} {described(error)}"
            continue
        expected = Reader(other) if rewrite is in_reverse else reader
        yield from (f"{rewrite.__name__}: {line}" for line in misreadings(rewritten, expected))
