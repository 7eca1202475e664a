"""A program written against the release dd7cc11. Its output there is stored/observed.json.

Never edit what it asks for: a later release must answer it as it stands.
"""

import dataclasses
import inspect
import json
import sys
import warnings
from pathlib import Path

import sympy as sp
from click.testing import CliRunner

import linresp
from linresp.cli import linresp as commands
from linresp.errors import AccuracyWarning, InputError, RunError
from linresp.methods import build_step
from linresp.methods.calculus import has_constant_noise
from linresp.methods.euler import EULER
from linresp.methods.step import ROOT_STEP, STEP, Scheme, normal
from linresp.reference import solve_discrete, solve_stationary
from linresp.study.csv_files import read_table

STORED = Path(__file__).parent / "stored"
MODEL = str(STORED / "model.yaml")
SMALL = {"step": 0.01, "horizon": 8, "samples": 640, "seed": 3}
SETTINGS = {
    "clr": {},
    "lr": {"estimator": "lr", "scheme": "euler", "burn_in": 1},
    "clr-optimal": {"estimator": "clr-optimal", "weight": "modified"},
    "platen2": {"scheme": "platen2", "weight": "modified-uncorrected"},
    "windowed": {"estimator": "windowed"},
    "windowed, all given": {"estimator": "windowed", "window": 0.3, "burn_in": 1, "threads": 1},
    "green-kubo": {"estimator": "green-kubo"},
    "finite-difference": {"estimator": "finite-difference"},
    "finite-difference, all given": {"estimator": "finite-difference", "epsilon": 0.1},
}


def _taylor(x, drift, sigma, noise):
    return sigma * noise, drift, sigma * drift.diff(x) * noise / 2


def _heun(model):
    assert has_constant_noise(model)
    guess = dict(zip(model.state, EULER.advance(model), strict=True))
    rows = zip(model.state, model.drift, strict=True)
    return tuple(guess[x] + (b.xreplace(guess) - b) * STEP / 2 for x, b in rows)


def _printed(*arguments):
    return json.loads(CliRunner().invoke(commands, [*arguments, "--json"]).stdout)


def _answer(result):
    """All but the warnings and the cost of the checks, which may improve."""
    return {key: result[key] for key in ("format", "responses", "settings")}


def interface():
    """Names, arguments, attributes and flags."""
    found = {"names": linresp.__all__, "commands": sorted(commands.commands)}
    for name in set(linresp.__all__) - {
        e.__name__ for e in (AccuracyWarning, InputError, RunError)
    }:
        found[name] = list(inspect.signature(getattr(linresp, name)).parameters)
    for name, command in commands.commands.items():
        found[f"linresp {name}"] = [flag for option in command.params for flag in option.opts]
    for kind in (linresp.Result, linresp.Response):
        found[f"{kind.__name__}."] = [name for name in dir(kind) if name[0] != "_"]
    for name, options in {"fixed": ["--step=0.01", "--horizon=1", "--samples=9"],
                          "tolerance": ["--tolerance=0.05"]}.items():  # fmt: skip
        printed = _printed("estimate", MODEL, *options)
        keys = [*printed, *printed["settings"], *printed["responses"][0]]
        found[f"JSON keys, {name}"] = keys
    return {key: sorted(names) for key, names in sorted(found.items())}


def values():
    """What one seed gives at fixed settings, and what the solvers give."""
    model = linresp.load_model(MODEL)
    found = {
        name: _answer(linresp.estimate(model, **SMALL, **settings).to_dict())
        for name, settings in SETTINGS.items()
    }
    langevin = linresp.Model(
        ["q", "p"], ["p", "-sin(q) - p"], [0, 1], {"f": [0, 1]}, {"p": "p"}, {"q": "2*pi"}
    )
    slow = SMALL | {"step": 0.1, "horizon": 200}
    others = {
        "baoab": (langevin, slow | {"scheme": "baoab", "estimator": "windowed"}),
        "recipe": (model, SMALL | {"scheme": linresp.scalar_scheme("mine", _taylor)}),
        "heun": (model, SMALL | {"scheme": Scheme("heun", 2, _heun, ("taylor",))}),
        "set": (model.with_parameters(a=0.25), SMALL),
    }
    for name, (sde, settings) in others.items():
        found[name] = _answer(linresp.estimate(sde, **settings).to_dict())
    flags = [f"--{key}={value}" for key, value in SMALL.items()]
    found["command"] = _answer(_printed("estimate", MODEL, *flags, "--set", "a=1/4"))
    for name, flags in {"reference": [], "exact": ["--step=0.02", "--horizon=1"]}.items():
        found[name] = _answer(_printed("reference", MODEL, *flags))
        for response in found[name]["responses"]:
            assert 0 <= response.pop("error") < 1e-6
    found["solvers"] = [
        solve_stationary(model).response.tolist(),
        solve_discrete(build_step(model, "euler", ["plain"]), 0.01, steps=[None, 100])
        .response["plain"]
        .tolist(),
    ]
    x = sp.Symbol("x")
    terms = _taylor(x, -(x**3), sp.S.One, normal(0))
    recipe = linresp.second_order_recipe(
        *terms, state=x, noise=normal(0), drift=-(x**3), diffusion=1, forcing=x
    )
    found["symbolic"] = [str(part) for part in (*dataclasses.astuple(recipe), STEP / ROOT_STEP)]
    best = linresp.balance_errors(1e9, order=2, step_bias=3, horizon_bias=0.1, deviation=0.4)
    found["balance"] = dataclasses.asdict(best)
    found["model"] = {
        name: str(getattr(model, name))
        for name in (
            *("digest", "state_names", "parameters", "periods", "initial", "dimension"),
            *("noise_dimension", "drift", "diffusion", "forcings", "observables"),
        )
    }
    found["table"] = read_table(STORED / "results/stored/tables", "samples")["value"].tolist()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    json.dump({"interface": interface(), "values": values()}, sys.stdout, indent=1)
