"""The entries of --config, read from their text. Snakemake would take 007 for the number 7."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from linresp.errors import InputError
from linresp.inputs.yaml_file import parse_document
from linresp.reproduction.study.config import Settings, merged

# No experiment's name can start with an underscore.
_PACKED = "_packed=x"


def _unpacked(entries: Sequence[str]) -> list[str]:
    if len(entries) == 1 and entries[0].startswith(_PACKED):
        return json.loads(bytes.fromhex(entries[0].removeprefix(_PACKED)))
    return list(entries)


def packed(entries: Sequence[str]) -> list[str]:
    """The entries for a cluster job. Snakemake's quoting would let the shell change $ and \\."""
    return [_PACKED + json.dumps(_unpacked(entries)).encode().hex()] if entries else []


def _value(key: str, text: str) -> Any:
    """A list or a mapping is YAML, as in a file. Anything else is the text itself."""
    try:
        data = parse_document(text, f"--config {key}").data
    except InputError:
        if text.lstrip().startswith(("[", "{")):
            raise
        return text
    return data if text and isinstance(data, list | dict) else text


def read_overrides(entries: Sequence[str]) -> Settings:
    """KEY=VALUE entries as one layer of the config."""
    overrides: Settings = {}
    for entry in _unpacked(entries):
        key, _, text = entry.partition("=")
        if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
            text = text[1:-1]
        overrides = merged(overrides, {key: _value(key, text)})
    return overrides
