"""The jobs of a run, and where they run. A job's settings hold only what its result depends on."""

from __future__ import annotations

import itertools
import json
import os
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

import yaml

from linresp.errors import InputError
from linresp.files import write_atomically
from linresp.inputs import read_yaml
from linresp.inputs.text import suggestion
from linresp.reproduction.study import without
from linresp.reproduction.study.config import Settings
from linresp.reproduction.study.fields import ENSEMBLE_KINDS, MAX_SHARDS, SIZE_KINDS
from linresp.reproduction.study.receipts import code_digest, model_digest

TABLES = ("experiments", "reference", "exact", "samples", "rates", "cost_runs", "cost", "sweeps")
#: Every table but `timings`, including those that a run of the first release does not have.
ALL_TABLES = (*TABLES, "cost_times", "estimates", *SIZE_KINDS)
#: The stem of the one figure that all the experiments on sizes share.
TRANSPORT = "transport"

# Shards hold whole batches of the kernel's lanes.
_SHARD_UNIT = 1024
#: The folder of an estimate that varies no parameter.
_NO_VALUE = "single"
#: The keys that change how results are shown or split into shards, and no number in them.
_INCIDENTAL = ("parameter_label", "response_label", "offset", "deliberate_bias", "shard_steps")
#: The keys that say which steps an ensemble samples and solves.
_GRID = ("kind", "steps", "smallest_step", "curve_density")
#: Rule → the other keys that its results do not depend on.
_UNUSED = {
    "exact": ("seed", "samples", "precision", "budgets", "repeats", "estimators"),
    "shard": (*_GRID, "observable", "forcing", "samples"),
    "screen": _GRID,
    "cost": ("estimators",),
    "sweep": ("answer", "curve_points", "axes"),
    # All the sizes are one job, since a job's start would cost as much as a small one.
    "sizes": (),
    # Another number of shards keeps the plan. Its parts have the same settings.
    "plan": ("values", "axes", "shards"),
    "merge": ("values", "axes"),
}


def write_environment(base: Path, root: Path, folder: Path) -> Path:
    """Add the lock's pins and the checkout at `root` to the file `base`, and write it in `folder`.

    Snakemake builds from a copy of the file, so a relative path would break. It also names an
    environment by the file's contents, so each checkout and each lock gets its own.
    """
    pins = re.findall(r"^[^#\n].*", (root / "requirements.lock").read_text(), re.MULTILINE)
    environment = yaml.safe_load(base.read_bytes())
    environment["dependencies"].append({"pip": [*pins, f"--editable {root.resolve().as_uri()}"]})
    path = folder.resolve() / base.name
    write_atomically(path, yaml.safe_dump(environment).encode())
    return path


def shorten_interpreter_path() -> None:
    """Find an awkwardly named interpreter by PATH, since Snakemake does not quote its path."""
    if shlex.quote(sys.executable) != sys.executable:
        python = Path(sys.executable)
        os.environ["PATH"] = os.pathsep.join([str(python.parent), *os.get_exec_path()])
        sys.executable = python.name


def _shard_size(study: Settings, step: float) -> int:
    """Trajectories in a full shard. It does not depend on `samples`, so shards can be reused."""
    schemes = {method.partition("/")[0] for method in study["methods"]}
    cost = round(max(study["horizons"]) / step) * len(schemes)
    return _SHARD_UNIT * max(1, study["shard_steps"] // (cost * _SHARD_UNIT))


def part_minutes(plan: str, parts: int) -> int:
    """A time limit for one shard of an estimate: four times what its pilots' pace predicts."""
    try:
        record = json.loads(Path(plan).read_bytes())
        seconds = record["seconds"] * record["plan"]["planned_steps"] / record["plan"]["path_steps"]
        return int(10 + 4 * seconds / parts / 60)
    except (OSError, ValueError, KeyError, TypeError):
        # Snakemake asks again once the plan has been made.
        return 10


def figure_names(name: str, kind: str) -> dict[str, str]:
    """Type of figure → file stem, for one experiment. The shared figure is not among them."""
    if kind == "bias":
        return {figure: f"{name}-{figure}" for figure in ("response", "error", "slopes", "ranges")}
    return {} if kind in SIZE_KINDS else {kind: name}


@dataclass(frozen=True)
class JobGraph:
    """A checked config, and the checkout that it belongs to."""

    root: Path
    config: Settings

    @property
    def results(self) -> str:
        """The run's folder."""
        return f"results/{self.config['run']}"

    def _script(self, rule: str) -> Path:
        return self.root / "workflow" / "scripts" / f"{rule}.py"

    def _model_path(self, model: str) -> Path:
        examples = {path.stem: path for path in sorted(self.root.glob("config/models/*.yaml"))}
        for path in (examples.get(model), Path(model).expanduser(), self.root / model):
            if path and path.is_file():
                return path
        advice = suggestion(Path(model).stem, examples, "examples")
        raise InputError(f"The model {model!r} is neither a file nor an example; {advice}")

    def study(self, name: str) -> Settings:
        """An experiment's settings, with its name and its model's file and digest."""
        study = self.config["experiments"][name]
        path = self._model_path(study["model"])
        digest = model_digest(path, study["parameters"])
        return {"name": name, **study, "model": os.path.relpath(path), "model_digest": digest}

    def studies(self, *kinds: str) -> list[Settings]:
        """The settings of the chosen experiments of these kinds, or of all."""
        studies = map(self.study, self.config["experiments"])
        return [study for study in studies if not kinds or study["kind"] in kinds]

    def job(self, rule: str, name: str, **wildcards: str) -> Settings:
        """The settings of a rule's job, at the step, value or estimator that its files name."""
        job = without(self.study(name), *_INCIDENTAL, *_UNUSED[rule])
        for key, text in wildcards.items():
            read = str if key == "estimator" else float
            job[key] = None if text == _NO_VALUE else read(text)
        return job

    def shards(self, name: str) -> dict[str, list[str]]:
        """Step, as it is written in paths → its shards' files."""
        study, files = self.config["experiments"][name], {}
        for step in study["steps"]:
            size, samples = _shard_size(study, step), study["samples"]
            if samples > MAX_SHARDS * size:
                raise InputError(
                    f"The experiment {name!r} needs over {MAX_SHARDS} shards at the step "
                    f"{step:g}; raise shard_steps."
                )
            # One trajectory alone has no variance, so it joins the shard before it.
            edges = [*range(0, samples - 1, size), samples]
            files[repr(step)] = [
                f"{self.results}/shards/{name}/h{step!r}/{start}-{stop}.json"
                for start, stop in itertools.pairwise(edges)
            ]
        return files

    def replication_jobs(self) -> dict[str, Settings]:
        """Each ensemble's settings, for a second sample at any of its steps."""
        return {s["name"]: self.job("shard", s["name"]) for s in self.studies(*ENSEMBLE_KINDS)}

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

    def screen_jobs(self) -> list[Settings]:
        """Each ensemble's finest step and longest horizon, with a method of its highest order."""
        return [
            {
                **self.job("screen", study["name"]),
                "step": min(study["steps"]),
                "horizon": max(study["horizons"]),
                "estimator": "clr",
                "method": min(study["methods"], key=lambda method: method.startswith("euler")),
            }
            for study in self.studies(*ENSEMBLE_KINDS)
        ]

    def parts(self, name: str, value: str) -> list[str]:
        """The files of one value's shards."""
        count, folder = self.study(name)["shards"], f"{self.results}/estimates/{name}/{value}"
        return [f"{folder}/{part}-of-{count}.json" for part in range(1, count + 1)]

    def sources(self, name: str) -> list[Settings]:
        """The experiment's records, in groups: the `files` that a `script` makes from a `job`.

        The exact answers come first, for the kinds that have them.
        """
        study, results = self.study(name), self.results

        def group(rule: str, *files: str, **wildcards: str) -> Settings:
            job = self.job(rule, name, **wildcards)
            return {"script": self._script(rule), "job": job, "files": files}

        if (kind := study["kind"]) == "estimate":
            folder = f"{results}/estimates/{name}"
            values = list(map(repr, study["values"])) or [_NO_VALUE]
            return [group("merge", f"{folder}/{v}/result.json", value=v) for v in values]
        if kind in SIZE_KINDS:
            return [group("sizes", f"{results}/sizes/{name}.json")]
        exact = group("exact", f"{results}/exact/{name}.json")
        if kind == "sweep":
            return [exact, group("sweep", f"{results}/sweeps/{name}.json")]
        if kind == "cost":
            folder, estimators = f"{results}/cost/{name}", study["estimators"]
            return [exact] + [group("cost", f"{folder}/{e}.json", estimator=e) for e in estimators]
        return [exact] + [group("shard", *files, step=h) for h, files in self.shards(name).items()]

    def tables_job(self) -> Settings:
        """Every experiment with its `sources`, and the published values to set beside them."""
        studies = [study | {"sources": self.sources(study["name"])} for study in self.studies()]
        published = read_yaml(self.root / "config/published-rates.yaml")
        published["transport"] = read_yaml(self.root / "config/published-transport.yaml")
        return {"studies": studies, "published": published}

    def result_files(self) -> list[str]:
        """The files that the tables are made from."""
        names = self.config["experiments"]
        return [file for name in names for group in self.sources(name) for file in group["files"]]

    def figures(self) -> list[tuple[str, str, str]]:
        """Each figure's experiment, file stem and type."""
        found = {}
        if self.studies(*SIZE_KINDS):
            found[TRANSPORT] = ("all sizes", TRANSPORT, TRANSPORT)
        for name, study in self.config["experiments"].items():
            for figure, stem in figure_names(name, study["kind"]).items():
                if found.setdefault(stem.casefold(), (name, stem, figure))[0] != name:
                    raise InputError(f"Two experiments would draw {stem}.pdf; rename {name!r}.")
        return list(found.values())

    def code_digests(self) -> dict[str, str]:
        """The digest of each stage that computes."""
        stages = ("shard", "exact", "cost", "sweep", "plan", "sizes")
        return {stage: code_digest(self._script(stage)) for stage in stages}
