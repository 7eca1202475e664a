import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from support import model

import linresp
from linresp.expressions.algebra import nodes

ROUGH = [
    "mod(2*x, 4)",
    "abs(-2*x)",
    "sign(3*x)",
    "floor(x + 1)",
    "ceil(x + 2)",
    "heaviside(x^2 + 1)",
    "min(x, x + 1, a)",
    "max(x^2, -1)",
    "atan2(x, 2)",
    "where(x^2 >= -1, x, a)",
    "sin(mod(2*a*x, 4))^2 + exp(abs(-x))",
]


def rough(text):
    return linresp.Model(
        "x", f"-x + {text}", 1, {"f": [text]}, {"theta": text}, parameters={"a": 2}, initial=0.5
    )


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("text", ROUGH)
def test_a_duplicate_has_the_same_expressions(text, duplicate):
    original = rough(text)
    other = duplicate(original)
    assert list(nodes(*other.drift)) == list(nodes(*original.drift))
    assert (other.observables, other.variations) == (original.observables, original.variations)
    assert other.digest == original.digest
    assert other.with_parameters(a=3).digest == original.with_parameters(a=3).digest
    # SymPy can still work with the rebuilt nodes.
    (x,), points = other.state, np.array([[-1.3, 0.4]])
    shifted = [m.drift[0].xreplace({x: x / 3}) for m in (other, original)]
    np.testing.assert_array_equal(*other.evaluate(shifted, points))


def test_a_shallow_copy_shares_its_parts():
    original = rough("mod(2*x, 4)")
    assert copy.copy(original).observables is original.observables


def test_a_model_and_a_user_s_scheme_work_in_a_process_pool(tmp_path, monkeypatch):
    (tmp_path / "my_scheme.py").write_text(
        "def coefficients(x, b, sigma, g):\n    return sigma * g, b, sigma * b.diff(x) * g / 2\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    scheme = linresp.scalar_scheme("mine", __import__("my_scheme").coefficients)
    settings = {"scheme": scheme, "step": 0.01, "horizon": 1, "samples": 200}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        theirs = pool.submit(linresp.estimate, model("cosine"), **settings).result()
    assert theirs.response() == linresp.estimate(model("cosine"), **settings).response()
