"""A program written against the release b813938. Its output there is stored_b813938/observed.json.

Never edit what it asks for: a later release must answer it as it stands. It was run from tests/,
as `python -m release.program_b813938`.

The manual shows no import that the program for 812ab20 does not use.
"""

import functools
import json
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import sympy as sp
from click.testing import CliRunner
from release import program_812ab20 as earlier
from release.program import _answer, _printed, commands
from release.program_812ab20 import SMALL, _described, _keys

import linresp
from linresp import load_model
from linresp.study.csv_files import read_table

STORED = Path(__file__).parent / "stored_b813938"
BOX, NETWORK, PAIR = (str(STORED / f"{name}.yaml") for name in ("box", "network", "pair"))


def _in_sympy():
    x, mean = sp.Symbol("x"), sp.Function("mean")
    observables = {"Binder": 1 - mean(x**4) / (3 * mean(x**2) ** 2)}
    return linresp.Model(x, -x - x**3 / 4, 1, {"stiffness": -x}, observables)


def _ring(size, **more):
    keys = {
        "sizes": {"N": size},
        "state": {"x": "N"},
        "parameters": {"k": 1},
        "drift": {"x[i]": "(x[mod(i + 1, N)] + x[mod(i - 1, N)])/4 - (k + 1/2)*x[i] - x[i]^3/4"},
        "diffusion": 1,
        "forcings": {"stiffness": {"parameter": "k"}},
        "observables": {"spread": "sum(x[i]^2 for i in range(N))/N"},
    }
    return linresp.Model(**keys | more)


def _shared_noise(size):
    diffusion = {"x[i]": "w[mod(i + 1, N)]/2 - w[i] + common/4"}
    return _ring(size, noises={"w": "N", "common": []}, diffusion=diffusion)


MODELS = {
    "box": lambda: load_model(BOX),
    "moving wall": lambda: linresp.Model(
        state="x",
        reflecting={"x": ["-inf", "L"]},
        parameters={"L": 0.5},
        drift="-x",
        diffusion=1,
        forcings={"wall": {"parameter": "L"}},
        observables={"position": "x"},
    ),
    # It does not say what happens at the walls, and bounces.
    "piston": lambda: linresp.Model(
        state=["q", "p"],
        reflecting={"q": [0, "L"]},
        parameters={"L": 2, "g": 1},
        drift=["p", "-g - 2*p"],
        diffusion=[0, 2],
        initial=["L/2", 0],
        forcings={"gravity": {"parameter": "g"}},
        observables={"height": "q"},
    ),
    # Its level stays at a wall until the drift points inwards.
    "store": lambda: linresp.Model(
        state=["level", "inflow"],
        reflecting={"level": [0, 1]},
        drift=["inflow - 1", "3/4 - inflow"],
        diffusion=[0, 1],
        forcings={"rain": [0, 1]},
        observables={"level": "level"},
    ),
    "slab": lambda: linresp.Model(
        sizes={"N": 9},
        state={"q": ["N", 2]},
        periodic={"q[i, 0]": "2*pi"},
        reflecting={"q[i, 1]": [0, 1]},
        drift={"q[i, 0]": "-sin(q[i, 0])", "q[i, 1]": "q[mod(i + 1, N), 1]/4 - q[i, 1]"},
        diffusion=1,
        forcings={"lift": {"q[i, 1]": 1}},
        observables={"height": "sum(q[i, 1] for i in range(N))/N"},
    ),
    "bead": lambda: linresp.Model(
        state="x",
        parameters={"drag": "6*pi*eta*radius", "eta": 0.1, "radius": 0.5},
        drift="1 - (x + x^3/4)/drag",
        diffusion=1,
        forcings={"viscosity": {"parameter": "eta"}, "drag": {"parameter": "drag"}},
        observables={"position": "x"},
    ),
    "switch": lambda: linresp.Model(
        state="x",
        parameters={"a": 0.25},
        drift="-x - where(x > a, x - a, 0)",
        diffusion=1,
        forcings={"threshold": {"parameter": "a", "total": True}},
        observables={"excess": "x - a", "skewness": "mean((x - mean(x))^3)/var(x)^1.5"},
    ),
    "in SymPy": _in_sympy,
    "network": lambda: load_model(NETWORK),
    "pair": lambda: load_model(PAIR),
    "table, with loops": lambda: _ring(
        20,
        parameters={"k": 1 + np.arange(20) / 16},
        drift={"x[i]": "x[mod(i + 1, N)]/4 - k[i]*x[i] - x[i]^3/4"},
        forcings={"one rate": {"parameter": "k[3]"}},
        observables={"spread": "x[3]^2"},
    ),
    "profile, with loops": lambda: _ring(
        17,
        observables={"bond[i]": "(x[i] - x[i-1])^2", "first": "x[0]^2"},
        derived={"ratio": "k*response(first, stiffness)/var(x[0])"},
    ),
    "shared noise": lambda: _shared_noise(3),
    "shared noise, with loops": lambda: _shared_noise(101),
    "conserved": lambda: linresp.Model(
        state=["a", "b"],
        noises={"w": []},
        parameters={"amount": 2},
        drift=["b - 2*a", "2*a - b"],
        diffusion={"a": "w", "b": "-w"},
        initial=["amount", 0],
        forcings={"amount": {"parameter": "amount"}},
        observables={"product": "b"},
    ),
    "linear": lambda: load_model(STORED / "ladder.yaml", parameters={"N": 20}),
    "barrier": lambda: linresp.Model(
        state=["x", "y"],
        drift=["-32*x*(x^2 - 1) + y/2", "x/2 - y"],
        diffusion="sqrt(2)",
        forcings={"tilt": [1, 0]},
        observables={"position": "x"},
    ),
}


@functools.cache
def model(name):
    return MODELS[name]()


EULER = {"scheme": "euler"}
#: A response in a denominator must be told from 0.
MANY = {"samples": 2048}
#: Name → the model, and the settings beside SMALL. A seed keeps these values to rounding.
SEEDED = {
    "box, clr": ("box", MANY),
    "box, lr": ("box", MANY | {"estimator": "lr", "scheme": "heun", "burn_in": 1}),
    "box, clr-optimal": ("box", MANY | {"estimator": "clr-optimal", "scheme": "platen2"}),
    "piston, euler": ("piston", EULER),
    "piston, baoab": ("piston", {"scheme": "baoab"}),
    "store": ("store", EULER),
    "slab": ("slab", EULER),
    "bead": ("bead", {}),
    "switch": ("switch", EULER),
    "in SymPy": ("in SymPy", {}),
    "network": ("network", {}),
    "pair": ("pair", {"estimator": "clr-optimal"}),
    "table, with loops": ("table, with loops", {"estimator": "lr"} | EULER),
    "profile, with loops": ("profile, with loops", {"scheme": "heun"}),
    "shared noise": ("shared noise", EULER),
    "conserved": ("conserved", EULER),
}
LONGER = SMALL | {"horizon": 40, "samples": 512}
DIFFERENCE = {"estimator": "finite-difference"}
#: Name → the model and the settings. These values rest on pilots, and may move within their errors.
PILOTED = {
    "box, windowed": ("box", LONGER | {"estimator": "windowed"}),
    "piston, windowed": ("piston", LONGER | {"estimator": "windowed", "scheme": "baoab"}),
    "moving wall": ("moving wall", LONGER | DIFFERENCE),
    "pair, path-kernel": ("pair", LONGER | {"estimator": "path-kernel"}),
    "shared noise, with loops": ("shared noise, with loops", SMALL | DIFFERENCE | EULER),
    "box, to a tolerance": ("box", {"tolerance": 0.02, "solver": "none"}),
}
SOLVED = ("box", "moving wall", "bead", "switch", "conserved", "linear", "barrier")


def _whole(printed):
    return _answer(printed) | {"derived": printed["derived"]}


def _rows(result):
    keys = ("observable", "forcing", "value", "stderr", "error")
    rows = [*result.responses, *result.derived]
    return [{key: getattr(row, key) for key in keys} for row in rows]


def seeded(name):
    sde, settings = SEEDED[name]
    return _whole(linresp.estimate(model(sde), **SMALL | settings).to_dict())


def piloted(name):
    sde, settings = PILOTED[name]
    return _rows(linresp.estimate(model(sde), **settings))


def solved(name):
    return _rows(linresp.reference(model(name)))


def interface():
    """Names, arguments, attributes, flags and keys, with those of the earlier releases."""
    found = earlier.interface()
    # Methods and fields that the manual does not show are left out.
    found["Result."] = set(found["Result."]) & {
        *("responses", "derived", "settings", "path_steps", "warnings", "checks"),
        *("response", "to_dict", "to_dataframe", "plot"),
    }
    found["Response."] = set(found["Response."]) - {"is_solved", "title", "to_row"}
    found["Response"] = set(found["Response"]) - {"is_solved"}
    found["Result"] = set(found["Result"]) - {"profiles"}
    found["estimate"] = set(found["estimate"]) - {"options"}
    listed = CliRunner().invoke(commands, ["example"]).stdout
    found["examples"] = re.findall(r"^\s*([a-z][\w-]*)", listed, re.MULTILINE)
    wells = str(earlier.STORED / "wells.yaml")
    runs = {
        "derived": ["estimate", BOX, "--tolerance=0.05", "--solver=none"],
        "derived by reference": ["reference", BOX],
        "handed over": ["estimate", wells, "--set=a=20", "--tolerance=0.01"],
    }
    for name, arguments in runs.items():
        printed = _printed(*arguments)
        found |= _keys(name, printed)
        found[f"JSON keys, {name}: derived"] = {key for row in printed["derived"] for key in row}
        found[f"{name}: estimator"] = {printed["settings"].get("estimator")} & {"reference"}
        found[f"JSON keys, {name}: second opinion"] = {
            key for check in printed["checks"] if check["name"] == "second-opinion" for key in check
        }
    return {key: sorted(names) for key, names in sorted(found.items()) if names}


def models():
    """The attributes and methods that docs/models.md shows."""
    weights = model("pair").parameters["W"]
    found = {name: model(name) for name in MODELS} | {
        "leader set": model("bead").with_parameters(eta=0.2),
        "follower set": model("box").with_parameters(D=2),
        "wall set": model("box").with_parameters(L=3),
        "entry set": model("pair").with_parameters({"W[0, 1]": 0.25}),
        "list": model("pair").with_parameters(W=(2 * weights).tolist()),
        "data frame": model("pair").with_parameters(W=pd.DataFrame(2 * weights)),
        "sparse matrix": model("pair").with_parameters(W=scipy.sparse.csr_array(2 * weights)),
        "written out": model("slab").written_out(),
        "pickled": pickle.loads(pickle.dumps(model("network"))),
    }
    return {name: _described(sde) for name, sde in found.items()}


def command():
    """A table is set by a list, by an entry and by a file beside the model."""
    flags = [f"--{key}={value}" for key, value in SMALL.items()]
    tables = ["--set=decay=[1, 2, 3]", "--set=W[0, 1]=-0.5", "--set=bias={file: gain.csv}"]
    return _whole(_printed("estimate", NETWORK, *flags, *tables))


def result():
    """A derived value, as an attribute and in the data frame, and an entry of a profile."""
    box, pair = (linresp.estimate(model(name), **SMALL | MANY) for name in ("box", "pair"))
    return {
        "derived": [[row.name, row.value, row.stderr] for row in box.derived],
        "frame": box.to_dataframe()[["observable", "forcing", "value"]].to_dict("list"),
        "entry": pair.response("C[1]", "one weight").value,
    }


def tables():
    folder = STORED / "results/stored/tables"
    names = ("estimates", "samples", "transport", "scaling")
    return {name: read_table(folder, name)["value"].tolist() for name in names}


#: Name → what gives its part of the values that are kept to rounding.
VALUES = {name: functools.partial(seeded, name) for name in SEEDED} | {
    "models": models,
    "command": command,
    "result": result,
    "tables": tables,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", linresp.AccuracyWarning)
    observed = {
        "interface": interface(),
        "values": {name: ask() for name, ask in VALUES.items()},
        "piloted": {name: piloted(name) for name in PILOTED},
        "solved": {name: solved(name) for name in SOLVED},
    }
    json.dump(observed, sys.stdout, indent=1)
