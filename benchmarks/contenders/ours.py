"""linresp, through the sampler behind `linresp.estimate`, so that compiling can be timed apart."""

from __future__ import annotations

from contenders.problem import Problem, Solver
from linresp import load_model
from linresp.engine import Runner, stream_key
from linresp.estimators.sampler import Timeline
from linresp.estimators.whole_path import CentredRatio, WholePathSampler
from linresp.methods import SCHEMES


def options(problem: Problem) -> list[dict]:
    return [{}]


def default_sampler(path: str, scheme: str, precision: str) -> WholePathSampler:
    """The model file's sampler for a scheme and its default weight."""
    return WholePathSampler(load_model(path), [(scheme, SCHEMES[scheme].weights[0])], precision)


def solver(sampler: WholePathSampler, step: float) -> Solver:
    def estimate(steps: int, samples: int, seed: int) -> tuple[float, float]:
        timeline, key = Timeline(step, 0, steps), stream_key(seed, "")
        tally = sampler.sample(Runner(threads=1), timeline, key, range(samples), [steps])
        response = CentredRatio.with_formulas(sampler.model, tally.estimates)
        return response.value.item(), response.stderr.item()

    return Solver(64, estimate)


def build(problem: Problem, precision: str) -> Solver:
    return solver(default_sampler(problem.path, problem.scheme, precision), problem.step)
