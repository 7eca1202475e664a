"""What the tests share: paths, the example models and independently computed values."""

import json
from pathlib import Path

import numpy as np

import linresp
from linresp.model import load_model

ROOT = Path(__file__).parent.parent
MODELS = ROOT / "config" / "models"
GALLERY = ROOT / "tests" / "gallery" / "models"
ANSWERS = json.loads((GALLERY / "answers.json").read_text())
REFERENCE = json.loads((ROOT / "tests" / "data" / "reference-values.json").read_text())


def model(name, **parameters):
    return load_model(MODELS / f"{name}.yaml", parameters)


def gallery(name, **parameters):
    return load_model(GALLERY / f"{name}.yaml", parameters)


def assert_answers(model, exact, tolerance):
    """Within four standard errors and the reported biases, and without a warning."""
    result = linresp.estimate(model, tolerance=tolerance)
    for response, value in zip(result.responses, np.ravel(exact), strict=True):
        assert abs(response.value - value) <= response.error + 2 * response.stderr + tolerance / 100
    assert result.warnings == ()
