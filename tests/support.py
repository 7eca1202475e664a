"""What the tests share: paths, the example models and independently computed values."""

import json
from pathlib import Path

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
