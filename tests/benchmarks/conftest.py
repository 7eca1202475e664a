"""The benchmarks are scripts, which import their neighbours by name."""

import sys

from support import ROOT

sys.path.append(str(ROOT / "benchmarks"))
