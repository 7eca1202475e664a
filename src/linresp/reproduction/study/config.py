"""Reading config files and command-line overrides into checked settings of built-in types."""

from __future__ import annotations

import itertools
import json
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from linresp.errors import InputError
from linresp.inputs import as_list, check_keys, parse_choice, parse_count, parse_run_name, read_yaml
from linresp.inputs.text import shown
from linresp.inputs.yaml_file import parse_document
from linresp.reproduction.study import TOLERANCE_KINDS, picked, without
from linresp.reproduction.study.fields import KINDS, SHARED, STEP_KINDS, Fields, several, text

_CONFIG_FORMAT = 1
_DEFAULTS = "config/config.yaml"
#: The run whose tables and figures are committed.
FULL_SCALE = "paper"
Settings = dict[str, Any]
_TOP_KEYS = ("format", "run", "experiments", *SHARED)

# No experiment's name can start with an underscore.
_PACKED = "_packed=x"
_QUOTED = re.compile(r"""\A(['"])(.*)\1\Z""", re.DOTALL)


def _merged(base: Mapping[str, Any], update: Mapping[str, Any]) -> Settings:
    """Mappings are merged key by key, and any other value replaces the one before."""
    result = dict(base)
    for key, value in update.items():
        both = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        # An experiment of another kind has other keys, so it starts afresh.
        if both and value.get("kind", base[key].get("kind")) == base[key].get("kind"):
            value = _merged(base[key], value)
        result[key] = value
    return result


def _read(given: Mapping[str, Any], fields: Fields, prefix: str = "") -> Settings:
    """Read the fields that are given. A value that has been read may be read again."""
    return {
        key: read(given[key], f"config key '{prefix}{key}'")
        for key, (read, _) in fields.items()
        if key in given
    }


def _defaults(fields: Fields) -> Settings:
    return {key: default for key, (_, default) in fields.items()}


def _refuse_misplaced(
    layer: Mapping[str, Any], config: Settings, names: list[str], where: str
) -> None:
    """Refuse an experiment's key at the top level, and show it inside one that takes it."""
    chosen = [name for name in as_list(config.get("experiments", [])) if name in names]
    for key in without(layer, *_TOP_KEYS, *names):
        for name, spelling in itertools.product([*chosen, *names], (key, f"{key}s")):
            if spelling in KINDS.get(str(config[name]["kind"]), ()):
                entry = json.dumps({spelling: layer[key]}, ensure_ascii=False, default=str)
                entry = entry.replace('"', "")
                example = f"{name}: {entry}"
                if where == "--config":
                    example = f"--config {shlex.quote(f'{name}={entry}')}"
                raise InputError(f"the key {key!r} belongs inside an experiment, as in {example}")


def _layer(base: Settings, layer: Any, where: str) -> Settings:
    """Lay one source over the others. Values are read here, so a refusal can name its source."""
    if not isinstance(layer, Mapping):
        raise InputError(f"{where} must hold 'key: value' pairs, not {shown(layer)}.")
    try:
        if (found := parse_count(layer.get("format", 1), "config key 'format'")) > _CONFIG_FORMAT:
            raise InputError(f"format {found} is newer than this release reads; upgrade linresp.")
        result = _merged(base, layer)
        names = [k for k, v in result.items() if isinstance(v, Mapping) and "kind" in v]
        _refuse_misplaced(layer, result, names, where)
        check_keys(layer, dict.fromkeys([*_TOP_KEYS, *base, *names]), "the config")
        for name in without(layer, *_TOP_KEYS):
            if name not in names:
                raise InputError(f"config key {name!r} must hold 'key: value' pairs.")
            kind = parse_choice(result[name]["kind"], f"config key '{name}.kind'", KINDS)
            fields = KINDS[kind] | SHARED
            check_keys(layer[name], ["kind", *fields], f"the experiment {name!r}")
            result[name] = {"kind": kind} | _read(result[name], fields, f"{name}.")
        return result | _read(layer, SHARED)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _check_study(name: str, study: Settings) -> None:
    for key, value in study.items():
        if value is None:
            raise InputError(f"The config key '{name}.{key}' is missing.")
    if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,59}", name):
        raise InputError(
            f"The experiment's name {shown(name)} cannot name a file: use up to 60 letters, "
            "digits, '_' and '-'."
        )
    if study.get("axes") == "log" and min(study["values"], default=1) <= 0:
        raise InputError(f"The experiment {name!r} has log axes, so its values must be positive.")
    if study["kind"] in TOLERANCE_KINDS:
        if not (study["tolerance"] or study["relative_tolerance"]):
            raise InputError(f"The experiment {name!r} needs 'tolerance' or 'relative_tolerance'.")
        if bool(study["parameter"]) != bool(study["values"]):
            raise InputError(
                f"The experiment {name!r} needs both 'parameter' and 'values', or neither."
            )
        return
    steps = study.get("steps") or [study.get("step") or study["pilot_step"]]
    horizons = study.get("horizons") or [study["horizon"]]
    if "pilot_horizon" in study:
        horizons.append(study["pilot_horizon"] / 2)
    if "window" in study and not study["step"] <= study["window"] <= study["burn_in"]:
        raise InputError(
            f"In the experiment {name!r}, the window must lie between the step and the burn-in."
        )
    if min(horizons) < max(steps):
        raise InputError(
            f"In the experiment {name!r}, the horizon {min(horizons):g} is shorter than one step "
            f"of {max(steps):g}."
        )
    if study["kind"] in STEP_KINDS and len(horizons) > 1:
        raise InputError(f"The experiment {name!r} varies the step, and takes one horizon.")


def _resolve(root: Path, files: Iterable[str | Path], overrides: Settings) -> Settings:
    given = _layer(_defaults(SHARED), read_yaml(root / _DEFAULTS), _DEFAULTS)
    for path in files:
        given = _layer(given, read_yaml(path), str(path))
    given = _layer(given, overrides, "--config")
    defined = list(without(given, *_TOP_KEYS))
    chosen = several(lambda value, what: parse_choice(text(value, what), what, defined))
    studies = {}
    for name in chosen(given.get("experiments", defined), "config key 'experiments'"):
        kind = given[name]["kind"]
        studies[name] = {"kind": kind, **_defaults(KINDS[kind]), **picked(given, *SHARED)}
        studies[name] |= given[name]
        _check_study(name, studies[name])
    run = parse_run_name(given.get("run", "default"))
    return {"format": _CONFIG_FORMAT, "run": run, "seed": given["seed"], "experiments": studies}


def load_config(
    root: Path, files: Iterable[str | Path] = (), overrides: Mapping[str, Any] | None = None
) -> Settings:
    """The checkout's config/config.yaml, then `files`, then `overrides`.

    The override `file` names one more file, for encodings that Snakemake itself cannot open.
    """
    overrides = dict(overrides or {})
    if "file" in overrides:
        files = [*files, text(overrides.pop("file"), "--config file")]
    config = _resolve(root, files, overrides)
    # Some file systems ignore case.
    path = f"config/{FULL_SCALE}.yaml"
    if config["run"].casefold() == FULL_SCALE and config != _resolve(root, [root / path], {}):
        raise InputError(
            f"The run's name {config['run']!r} is kept for {path} as it stands, whose results are "
            "committed; add --config run=NAME."
        )
    return config


def _unpacked(entries: Sequence[str]) -> Sequence[str]:
    if len(entries) == 1 and entries[0].startswith(_PACKED):
        return json.loads(bytes.fromhex(entries[0].removeprefix(_PACKED)))
    return entries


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
    """Read KEY=VALUE entries as one layer of the config."""
    overrides: Settings = {}
    for entry in _unpacked(entries):
        key, _, text = entry.partition("=")
        overrides = _merged(overrides, {key: _value(key, _QUOTED.sub(r"\2", text))})
    return overrides
