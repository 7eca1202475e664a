"""The jobs of a run. Each job's settings hold all that its result depends on, and no more."""

from __future__ import annotations

import functools
import json
import os
from dataclasses import dataclass
from pathlib import Path

from linresp.errors import InputError
from linresp.inputs import read_yaml
from linresp.inputs.text import suggestion
from linresp.reproduction.study.code import code_digest, model_digest
from linresp.reproduction.study.config import Settings
from linresp.reproduction.study.fields import ENSEMBLE_KINDS, MAX_SHARDS

TABLES = ("experiments", "reference", "exact", "samples", "rates", "cost_runs", "cost", "sweeps")
#: With those that a run of the first release does not have.
ALL_TABLES = (*TABLES, "cost_times", "estimates")
FIGURE_SUFFIXES = ("pdf", "png", "csv")

# Shards hold whole batches of the kernel's lanes.
_SHARD_UNIT = 1024
#: The folder of an estimate that varies no parameter.
_NO_VALUE = "single"
#: Keys that change how results are shown, and no result.
_PRESENTATION = ("parameter_label", "response_label", "offset", "deliberate_bias")


def shard_size(study: Settings, step: float) -> int:
    """Trajectories in a full shard. It does not depend on `samples`, so shards can be reused."""
    schemes = {method.partition("/")[0] for method in study["methods"]}
    cost = round(max(study["horizons"]) / step) * len(schemes)
    return int(_SHARD_UNIT * max(1, study["shard_steps"] // (cost * _SHARD_UNIT)))


@functools.cache
def _planned_seconds(plan: str, modified: int) -> float:
    record = json.loads(Path(plan).read_bytes())
    return float(record["seconds"] * record["plan"]["planned_steps"] / record["plan"]["path_steps"])


def part_minutes(plan: str, parts: int) -> int:
    """A time limit for one shard of an estimate: four times what its pilots' pace predicts."""
    try:
        return int(10 + 4 * _planned_seconds(str(plan), Path(plan).stat().st_mtime_ns) / parts / 60)
    except (OSError, ValueError, KeyError, TypeError):
        # Snakemake asks again once the plan has been made.
        return 10


def figure_names(name: str, kind: str) -> dict[str, str]:
    """File stem → type of figure, for one experiment."""
    if kind == "bias":
        return {f"{name}-{figure}": figure for figure in ("response", "error", "slopes", "ranges")}
    return {name: kind}


def _without(settings: Settings, *keys: str) -> Settings:
    return {key: value for key, value in settings.items() if key not in keys}


@dataclass(frozen=True)
class JobGraph:
    """A checked config, and the checkout that it belongs to."""

    root: Path
    config: Settings

    @property
    def results(self) -> str:
        """The run's folder."""
        return f"results/{self.config['run']}"

    def names(self, *kinds: str) -> list[str]:
        """The chosen experiments of these kinds, or of all."""
        studies = self.config["experiments"]
        return [name for name in studies if not kinds or studies[name]["kind"] in kinds]

    def _script(self, rule: str) -> Path:
        return self.root / "workflow" / "scripts" / f"{rule}.py"

    def _model_path(self, model: str) -> Path:
        examples = {path.stem: path for path in sorted(self.root.glob("config/models/*.yaml"))}
        for path in (examples.get(model), Path(model).expanduser(), self.root / model):
            if path is not None and path.is_file():
                return path
        advice = suggestion(Path(model).stem, examples, "examples")
        raise InputError(f"The model {model!r} is neither a file nor an example; {advice}")

    def study(self, name: str) -> Settings:
        """An experiment's settings, with its name and its model's file and digest."""
        study = self.config["experiments"][name]
        path = self._model_path(study["model"])
        contents = model_digest(path, study["parameters"])
        source = {"model": os.path.relpath(path), "model_digest": contents}
        return {"name": name, **study, **source}

    def shards(self, name: str) -> dict[str, list[str]]:
        """Step, as it is written in paths → its shards' files."""
        study, files = self.config["experiments"][name], {}
        for step in study["steps"]:
            size, samples = shard_size(study, step), study["samples"]
            if samples > MAX_SHARDS * size:
                raise InputError(
                    f"The experiment {name!r} needs over {MAX_SHARDS} shards at the step "
                    f"{step:g}; raise shard_steps."
                )
            starts = list(range(0, samples, size))
            # One trajectory alone has no variance.
            if samples - starts[-1] == 1:
                starts.pop()
            files[repr(step)] = [
                f"{self.results}/shards/{name}/h{step!r}/{start}-{stop}.json"
                for start, stop in zip(starts, [*starts[1:], samples], strict=True)
            ]
        return files

    def shard_job(self, name: str, step: str) -> Settings:
        """What all the shards at one step share."""
        study = self.study(name)
        keys = ("name", "model", "model_digest", "parameters", "methods", "horizons")
        shared = {key: study[key] for key in (*keys, "seed", "precision")}
        return {**shared, "step": float(step)}

    def replication_jobs(self) -> dict[str, Settings]:
        """Each ensemble's settings, for a second sample at any of its steps."""
        return {
            name: _without(self.shard_job(name, "nan"), "step")
            for name in self.names(*ENSEMBLE_KINDS)
        }

    def minutes(self, name: str) -> int:
        """A generous time limit for one of the experiment's jobs, at 50 ns a path step."""
        study = self.config["experiments"][name]
        if study["kind"] == "cost":
            steps = sum(study["budgets"]) * study["repeats"]
        elif study["kind"] == "sweep":
            steps = len(study["values"]) * study["samples"] * study["horizon"] / study["step"]
        else:
            steps = study["shard_steps"]
        return int(10 + steps * 50e-9 / 60)

    def exact_job(self, name: str) -> Settings:
        """The noise-free answers, which no seed or sample size changes."""
        unused = ("seed", "samples", "precision", "shard_steps", "budgets", "repeats", "estimators")
        return _without(self.study(name), *unused, *_PRESENTATION)

    def cost_job(self, name: str, estimator: str) -> Settings:
        """One estimator at every budget."""
        job = _without(self.study(name), "estimators", "shard_steps", *_PRESENTATION)
        return {**job, "estimator": estimator}

    def sweep_job(self, name: str) -> Settings:
        """One estimate for each value of a parameter."""
        unused = ("shard_steps", "answer", "curve_points", "axes", *_PRESENTATION)
        return _without(self.study(name), *unused)

    def screen_jobs(self) -> list[Settings]:
        """Each ensemble's finest step and longest horizon, with a method of its highest order."""
        keys = ("name", "model", "model_digest", "parameters", "observable", "forcing", "seed")
        return [
            {key: study[key] for key in (*keys, "precision", "samples")}
            | {"step": min(study["steps"]), "horizon": max(study["horizons"]), "estimator": "clr"}
            | {"method": min(study["methods"], key=lambda method: method.startswith("euler"))}
            for study in map(self.study, self.names(*ENSEMBLE_KINDS))
        ]

    def estimate_job(self, name: str, value: str) -> Settings:
        """One value's plan, and each of its shards."""
        unused = ("values", "shards", "shard_steps", "axes", *_PRESENTATION)
        job = _without(self.study(name), *unused)
        return {**job, "value": None if value == _NO_VALUE else float(value)}

    def merge_job(self, name: str, value: str) -> Settings:
        """Another number of shards keeps the plan."""
        return {**self.estimate_job(name, value), "shards": self.study(name)["shards"]}

    def parts(self, name: str, value: str) -> list[str]:
        """The files of one value's shards."""
        count, folder = self.study(name)["shards"], f"{self.results}/estimates/{name}/{value}"
        return [f"{folder}/{part}-of-{count}.json" for part in range(1, count + 1)]

    def sources(self, name: str) -> list[Settings]:
        """The experiment's records, in groups: the `files` that a `rule` makes from a `job`."""
        study, results = self.config["experiments"][name], self.results
        groups = [("exact", self.exact_job(name), [f"{results}/exact/{name}.json"])]
        if study["kind"] == "estimate":
            groups = [
                ("merge", self.merge_job(name, v), [f"{results}/estimates/{name}/{v}/result.json"])
                for v in list(map(repr, study["values"])) or [_NO_VALUE]
            ]
        elif study["kind"] in ENSEMBLE_KINDS:
            groups += [("shard", self.shard_job(name, h), f) for h, f in self.shards(name).items()]
        elif study["kind"] == "cost":
            groups += [
                ("cost", self.cost_job(name, e), [f"{results}/cost/{name}/{e}.json"])
                for e in study["estimators"]
            ]
        else:
            groups.append(("sweep", self.sweep_job(name), [f"{results}/sweeps/{name}.json"]))
        return [
            {"rule": rule, "script": self._script(rule), "job": job, "files": files}
            for rule, job, files in groups
        ]

    def tables_job(self) -> Settings:
        """Every experiment, with the files that hold its results."""
        studies, sources = [], []
        for name in self.names():
            study, others = self.study(name), self.sources(name)
            sources += others
            if study["kind"] != "estimate":
                study["exact"] = others.pop(0)["files"][0]
            if study["kind"] in ENSEMBLE_KINDS:
                study["shards"] = self.shards(name)
            else:
                study["runs"] = [file for source in others for file in source["files"]]
            studies.append(study)
        published = read_yaml(self.root / "config" / "published-rates.yaml")
        return {"studies": studies, "sources": sources, "published": published}

    def result_files(self) -> list[str]:
        """All that the tables are made from."""
        return [
            f for name in self.names() for source in self.sources(name) for f in source["files"]
        ]

    def figures(self) -> list[tuple[str, str, str]]:
        """(experiment, file stem, type) of each figure."""
        found: dict[str, tuple[str, str, str]] = {}
        for name, study in self.config["experiments"].items():
            for stem, figure in figure_names(name, study["kind"]).items():
                if found.setdefault(stem.casefold(), (name, stem, figure))[0] != name:
                    raise InputError(f"Two experiments would draw {stem}.pdf; rename {name!r}.")
        return list(found.values())

    def code_digests(self) -> dict[str, str]:
        """The digest of each stage that computes."""
        stages = ("shard", "exact", "cost", "sweep", "plan")
        return {stage: code_digest(self._script(stage)) for stage in stages}

    def studies(self) -> list[Settings]:
        """Every chosen experiment's settings."""
        return list(map(self.study, self.names()))
