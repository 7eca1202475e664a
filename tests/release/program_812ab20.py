"""A program written against the release 812ab20. Its output there is stored_812ab20/observed.json.

Never edit what it asks for: a later release must answer it as it stands. It was run from tests/,
as `python -m release.program_812ab20`.

Paths that share their noise draw together in these models, so rounding errors do not grow.
"""

import functools
import json
import pickle
import sys
import warnings
from pathlib import Path

import sympy as sp
from release import program
from release.program import _answer, _printed

import linresp
from linresp import load_model
from linresp.errors import InputError
from linresp.methods import build_step
from linresp.methods.calculus import has_constant_noise
from linresp.methods.euler import EULER
from linresp.methods.step import ROOT_STEP, STEP, Scheme, normal
from linresp.reference import solve_discrete, solve_stationary
from linresp.study.csv_files import read_table

STORED = Path(__file__).parent / "stored_812ab20"
SMALL = {"step": 0.05, "horizon": 10, "samples": 128, "seed": 3}


def _between_baths(forcings):
    """Only the two ends have noise."""
    return linresp.Model(
        sizes={"N": 9},
        state={"q": "N", "p": "N"},
        parameters={"dT": 0},
        let={
            "V": "sum((q[i+1] - q[i])^2/2 for i in range(N - 1))"
            " + sum(q[i]^2/2 + q[i]^4/40 for i in range(N))"
        },
        drift={"q": "p", "p[i]": "-diff(V, q[i]) - p[i]/2 - (i == 0 or i == N - 1)*p[i]"},
        diffusion={"p[0]": "sqrt(2 + dT)", "p[N-1]": "sqrt(2 - dT)"},
        forcings=forcings,
        observables={"current": "(p[0] + p[1])*(q[0] - q[1])/2", "end": "q[0]"},
    )


MODELS = {
    "well": lambda: linresp.Model(
        state="x",
        parameters={"k": 1, "T": 0.5},
        drift="-k*x - x^3/4",
        diffusion="sqrt(2*T)",
        forcings={"force": 1, "stiffness": {"parameter": "k"}},
        observables={"position": "x", "spread": "x^2"},
    ),
    "heat": lambda: load_model(STORED / "heat.yaml", parameters={"T": 0.5}),
    "drive": lambda: linresp.Model(
        state=["x", "phi"],
        periodic={"phi": "2*pi"},
        parameters={"omega": 1},
        drift=["-x - x^3/4 + cos(phi)/2", "omega"],
        diffusion=[1, 0],
        forcings={"shake": ["cos(phi)", 0]},
        observables={"in phase": "2*x*cos(phi)"},
    ),
    # Up to 100 variables, a chain takes the pilots of its written-out twin.
    "short chain": lambda: load_model(STORED / "chain.yaml"),
    "long chain": lambda: model("short chain").with_parameters(N=101),
    "baths": lambda: _between_baths({"difference": {"parameter": "dT"}}),
    "pulled": lambda: _between_baths({"pull": {"p[0]": 1}}),
    # Soft discs with a cutoff and a minimum image, each drawn to the box's corner.
    "fluid": lambda: linresp.Model(
        sizes={"N": 6},
        state={"q": ["N", 2], "p": ["N", 2]},
        parameters={"L": 3},
        let={
            "r2[i, j]": "sum(wrap(q[i, a] - q[j, a], L)^2 for a in range(2))",
            "pair[i, j]": "where(r2[i, j] < 1, (1 - r2[i, j])^3/20, 0)",
            "V": "sum(pair[i, j] for i in range(N) for j in range(i))"
            " - sum(cos(2*pi*q[i, a]/L) for i in range(N) for a in range(2))/4",
        },
        periodic={"q": "L"},
        initial={"q": "lattice"},
        drift={"q": "p", "p[i, a]": "-diff(V, q[i, a]) - 2*p[i, a]"},
        diffusion={"p": 2},
        forcings={"colour": {"p[i, 0]": "(-1)^i"}},
        observables={"current": "sum((-1)^i*p[i, 0] for i in range(N))/N"},
    ),
}


@functools.cache
def model(name):
    return MODELS[name]()


def _advance(model):
    if not has_constant_noise(model):
        raise InputError("The heun scheme needs a constant diffusion; use --scheme taylor2.")
    guess = dict(zip(model.state, EULER.advance(model), strict=True))
    return tuple(
        guess[x] + (b.xreplace(guess) - b) * STEP / 2
        for x, b in zip(model.state, model.drift, strict=True)
    )


def _euler(model):
    (x,), (b,), ((sigma,),) = model.state, model.drift, model.diffusion
    return (x + b * STEP + sigma * ROOT_STEP * normal(0),)


HEUN = Scheme("heun", order=2, advance=_advance, weights=("taylor", "plain"))
WINDOWED = {"estimator": "windowed"}
DIFFERENCE = {"estimator": "finite-difference"}
KERNEL = {"estimator": "path-kernel"}
#: A shorter run would not be worth any control variates.
CONTROLLED = {"controls": "auto", "horizon": 100, "samples": 1024}
#: Name → the model, and the settings beside SMALL.
RUNS = {
    "path-kernel, piloted": ("well", KERNEL),
    "path-kernel, given": ("well", KERNEL | {"damping": 0.5, "window": 3, "burn_in": 4}),
    "path-kernel, in sigma": ("heat", KERNEL),
    "finite-difference, in sigma": ("heat", DIFFERENCE),
    "controls, windowed": ("well", WINDOWED | CONTROLLED),
    "controls, finite-difference": ("well", DIFFERENCE | CONTROLLED),
    "controls, short chain": ("short chain", WINDOWED | CONTROLLED),
    "drive, clr": ("drive", {}),
    "drive, windowed": ("drive", WINDOWED),
    "short chain, windowed": ("short chain", WINDOWED),
    "short chain, green-kubo": ("short chain", {"estimator": "green-kubo", "scheme": "euler"}),
    "short chain, finite-difference": ("short chain", DIFFERENCE | {"scheme": "euler"}),
    "long chain, clr": ("long chain", {}),
    "long chain, windowed": ("long chain", WINDOWED),
    "long chain, path-kernel": ("long chain", KERNEL | {"scheme": "heun", "damping": 0.5}),
    "baths, windowed": ("pulled", WINDOWED | {"scheme": "baoab"}),
    "baths, finite-difference": ("baths", DIFFERENCE | {"scheme": "baoab"}),
    "baths, path-kernel": ("baths", KERNEL | {"scheme": "baoab"}),
    "fluid, windowed": ("fluid", WINDOWED | {"scheme": "baoab"}),
    "fluid, finite-difference": ("fluid", DIFFERENCE | {"scheme": "baoab"}),
    "fluid, path-kernel": ("fluid", KERNEL | {"scheme": "baoab"}),
    "fluid, clr": ("fluid", {"scheme": "euler"}),
    "own scheme, heun": ("well", {"scheme": HEUN}),
    "own scheme, euler": ("well", {"scheme": Scheme("mine", 1, _euler, ("plain",))}),
}


def run(name):
    """What one seed gives at fixed settings."""
    sde, settings = RUNS[name]
    return _answer(linresp.estimate(model(sde), **SMALL | settings).to_dict())


def _keys(name, printed):
    found = {
        "": printed,
        " settings": printed["settings"],
        " responses": set.intersection(*map(set, printed["responses"])),
    }
    if printed["checks"]:
        found[" checks"] = set.intersection(*map(set, printed["checks"]))
    return {f"JSON keys, {name}:{part}": keys for part, keys in found.items()}


def interface():
    """Names, arguments, attributes, flags and keys. A tolerance promises no more than its keys."""
    found = program.interface()
    # Fields without a default are added, and methods that the manual does not show are left out.
    found["Result."] = {*found["Result."], "responses", "settings"} - {"checked"}
    found["Response."] = {*found["Response."], "observable", "forcing", "value"}
    found["Response."] -= {"with_total_error"}
    heat, pole = (str(STORED / f"{name}.yaml") for name in ("heat", "pole"))
    fixed = ["--step=0.01", "--horizon=1", "--samples=9"]
    alone = "--controls=none"
    commands = {
        "fixed": ["estimate", program.MODEL, *fixed],
        "path-kernel": ["estimate", heat, *fixed, "--estimator=path-kernel", "--damping=1"],
        "finite difference": ["estimate", heat, *fixed, "--estimator=finite-difference"],
        "tolerance": ["estimate", program.MODEL, "--tolerance=0.05"],
        "relative tolerance": ["estimate", program.MODEL, "--relative-tolerance=0.1", alone],
        "finite difference to both tolerances": [
            *("estimate", pole, "--tolerance=0.1", "--relative-tolerance=0.1", alone),
            "--estimator=finite-difference",
        ],
        "reference": ["reference", program.MODEL],
        "reference at a step": ["reference", program.MODEL, "--step=0.02", "--horizon=1"],
    }
    for name, arguments in commands.items():
        found |= _keys(name, _printed(*arguments))
    return {key: sorted(names) for key, names in sorted(found.items())}


def _described(sde):
    found = {
        name: getattr(sde, name)
        for name in ("digest", "dimension", "noise_dimension", "has_arrays", "periods", "initial")
    }
    found |= {"parameters": dict(sde.parameters), "sizes": dict(sde.sizes)}
    found |= {"state_names": " ".join(sde.state_names), "expressions": len(sde.drift)}
    found |= {"forcings": list(sde.forcings), "observables": list(sde.observables)}
    if sde.dimension <= 2:
        parts = (sde.drift, sde.diffusion, sde.forcings, sde.observables)
        found["formulas"] = list(map(str, parts))
    return json.loads(json.dumps(found, default=lambda table: table.tolist()))


def models():
    """The attributes and methods that docs/models.md shows."""
    x, a = sp.symbols("x a")
    wells = linresp.Model(
        state=x,
        parameters={a: 1, "lambda": 1},
        drift=-(a * (x**2 - 1) ** 2).diff(x),
        diffusion="sqrt(2*lambda)",
        forcings={"tilt": 1},
        observables={"position": x, "right well": x > 0},
        initial=1,
        convention="stratonovich",
        controls=[x**3],
        name="wells",
    )
    found = {name: model(name) for name in MODELS if name not in ("long chain", "pulled")} | {
        "wells": wells,
        "by keyword": wells.with_parameters(a=2),
        "by mapping": wells.with_parameters({"lambda": 2}),
        "small chain": model("short chain").with_parameters(N=5),
        "written out": model("short chain").written_out(),
    }
    return {name: _described(sde) for name, sde in found.items()}


def pickled():
    """A model that has been through a pickle is the same, and gives the same."""
    found = {}
    for name in ("own scheme, heun", "long chain, clr"):
        sde, settings = RUNS[name]
        copy = pickle.loads(pickle.dumps(model(sde)))
        result = linresp.estimate(copy, **SMALL | settings)
        found[sde] = {"digest": copy.digest, **_answer(result.to_dict())}
    return found


def imports():
    """The manual's other imports, each in use."""
    sde = load_model(program.MODEL)
    exact = solve_stationary(sde)
    step = build_step(sde, "taylor2", ["taylor", "modified"])
    expected = solve_discrete(step, 0.01, steps=[None, 100])
    multiplicative = linresp.Model("x", "-x", "2 + sin(x)", {"f": 1}, {"x": "x"})
    try:
        linresp.estimate(multiplicative, scheme=HEUN, **SMALL)
    except linresp.InputError as error:
        is_refused = "needs a constant diffusion" in str(error)
    else:
        is_refused = False
    return {
        "stationary": [getattr(exact, n).tolist() for n in ("response", "mean", "clr_variance")],
        "stationary has": [hasattr(exact, name) for name in ("response_error", "density")],
        "discrete": [expected.response[weight].tolist() for weight in ("taylor", "modified")],
        "a scheme refuses": is_refused,
        "table": read_table(STORED / "results/stored/tables", "estimates")["value"].tolist(),
    }


#: Name → what gives its part of the recorded values.
VALUES = {name: functools.partial(run, name) for name in RUNS} | {
    "models": models,
    "pickled": pickled,
    "imports": imports,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", linresp.AccuracyWarning)
    values = {name: ask() for name, ask in VALUES.items()}
    json.dump({"interface": interface(), "values": values}, sys.stdout, indent=1)
