"""The paper's algorithms in plain NumPy, against the kernel on the same noise."""

import runpy

import pytest
from kernels import draws
from support import REFERENCE, ROOT, model

import linresp
from linresp.engine import Schedule, stream_key
from linresp.estimators.whole_path import CentredRatio

PLAIN = runpy.run_path(ROOT / "algorithms.py")
STEP, STEPS, SAMPLES, SEED = 0.01, 40, 200, 3


@pytest.mark.filterwarnings("ignore::linresp.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("algorithm", "scheme", "weight"),
    [("algorithm_1", "euler", "plain"), ("algorithm_2", "taylor2", "modified")],
)
def test_the_kernel_agrees_to_rounding(algorithm, scheme, weight):
    cosine, key, trajectories = model("cosine"), stream_key(SEED, ""), range(SAMPLES)
    sampler = CentredRatio(cosine, scheme, weight)
    constants = sampler.kernel.constants(sampler.values(STEP))
    start = sampler.kernel.run(constants, Schedule((0, 1)), key, trajectories).states[0, 0]
    noise = draws(trajectories, STEPS, key=key, uniforms=sampler.kernel.program.uniforms)[:, 0]
    terms = PLAIN[algorithm](start, noise, STEP)

    sizes = {"step": STEP, "horizon": STEPS * STEP, "samples": SAMPLES, "seed": SEED}
    found = linresp.estimate(cosine, scheme=scheme, weight=weight, estimator="clr", **sizes)
    assert found.response().value == pytest.approx(terms.mean(), abs=1e-12)
    assert found.response().variance == pytest.approx(terms.var(ddof=1), rel=1e-11)


def test_it_prints_the_benchmarks_response(capsys):
    PLAIN["main"](samples=10)
    assert capsys.readouterr().out.endswith(f"{REFERENCE['cosine']['response']:.4f}\n")
