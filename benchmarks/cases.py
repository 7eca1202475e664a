"""The problems that contenders solve, their right answers, and their steps as plain arithmetic."""

from __future__ import annotations

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import sympy as sp
from contenders.problem import Problem
from report import MODELS

import linresp
from linresp.errors import AccuracyWarning
from linresp.methods import Step, build_step

#: The coarsest step of the workflow's grid, at which the check tells the schemes apart.
STEP = 0.04
_LONG_RUN_FACTOR = 25


@dataclass(frozen=True)
class Case:
    """A model and a scheme. The check takes many short trajectories, for a small error bar."""

    model: str
    scheme: str
    check_steps: int
    check_samples: int

    @property
    def is_chain(self) -> bool:
        return self.model.startswith("rotors")


CASES = {
    "cosine-euler": Case("cosine", "euler", 8, 2**19),
    "cosine-taylor2": Case("cosine", "taylor2", 8, 2**19),
    "multiplicative-2d": Case("multiplicative-2d", "taylor2", 8, 2**19),
    "rotors-64": Case("rotors-64", "euler", 16, 2**14),
}


def expectation(case: Case) -> dict[str, Any]:
    """What the check's estimate should be, with that value's own standard error and source."""
    path = MODELS / f"{case.model}.yaml"
    settings = {"step": STEP, "horizon": STEP * case.check_steps, "scheme": case.scheme}
    if case.is_chain:
        samples = _LONG_RUN_FACTOR * case.check_samples
        # The horizon is short on purpose.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            long = linresp.estimate(path, samples=samples, seed=2**31, **settings).response()
        source = f"a linresp run of {samples} other trajectories, so the peers check linresp too"
        return {"value": long.value, "stderr": long.stderr, "source": source}
    exact = linresp.reference(path, **settings).response()
    return {"value": exact.value, "stderr": 0.0, "source": "the exact expectation"}


def _operations(outputs: list[sp.Expr], optimizations: str | None) -> tuple[list, list]:
    """Lines (result, operation, operands) after CSE, and the name of each output."""
    shared, reduced = sp.cse(outputs, optimizations=optimizations)
    definitions = dict(shared)
    lines: dict[tuple[str, tuple], str] = {}

    def emit(operation: str, *operands: str | float) -> str:
        return lines.setdefault((operation, operands), f"t{len(lines)}")

    def fold(operation: str, terms: Any) -> str | float:
        return functools.reduce(functools.partial(emit, operation), map(visit, terms))

    @functools.cache
    def visit(node: sp.Expr) -> str | float:
        if node.is_number:
            return float(node)
        if node.is_Symbol:
            return visit(definitions[node]) if node in definitions else node.name
        if node.is_Add:
            minus = [-term for term in node.args if term.as_coeff_Mul()[0] == -1]
            plus = [term for term in node.args if term.as_coeff_Mul()[0] != -1]
            total = fold("add", plus or [sp.S.Zero])
            return emit("subtract", total, fold("add", minus)) if minus else total
        if node.is_Mul:
            return fold("multiply", node.args)
        if node.is_Pow and node.exp.is_Integer:
            base = visit(node.base) if node.exp > 0 else emit("divide", 1.0, visit(node.base))
            return functools.reduce(functools.partial(emit, "multiply"), [base] * abs(node.exp))
        if isinstance(node, sp.sin | sp.cos):
            return emit(type(node).__name__, visit(node.args[0]))
        raise ValueError(f"The peers have no operation for {node}.")

    names = [visit(output) for output in reduced]
    return [(name, *line) for line, name in lines.items()], names


def _printed(step: Step) -> dict[str, Any]:
    """The step with its constants folded in, and constant factors taken out of the two sums."""
    model = step.model
    (observable,), ((weight,),) = model.observables.values(), step.weights.values()
    values = {**step.constants(STEP), sp.pi: math.pi}
    constants = {symbol: sp.Float(value, 17) for symbol, value in values.items()}
    *updates, observable, increment = (
        expression.xreplace(constants).evalf(17)
        for expression in (*step.update, observable, weight.increment)
    )
    scales, sums = zip(observable.as_coeff_Mul(), increment.as_coeff_Mul(), strict=True)
    candidates = [_operations([*updates, *sums], choice) for choice in (None, "basic")]
    lines, outputs = min(candidates, key=lambda candidate: len(candidate[0]))
    return {
        "state": [symbol.name for symbol in model.state],
        "normals": [symbol.name for symbol in step.normals],
        "signs": [symbol.name for symbol in step.signs],
        "lines": lines,
        "outputs": outputs,
        "scales": [float(scale) for scale in scales],
    }


def problem(case: Case) -> Problem:
    """All that a contender is told."""
    path = MODELS / f"{case.model}.yaml"
    model = linresp.load_model(path)
    (period,) = set(model.periods)
    common = (str(path), case.scheme, STEP, model.dimension, period, model.parameters)
    if case.is_chain:
        return Problem(*common)
    return Problem(*common, **_printed(build_step(model, case.scheme)))
