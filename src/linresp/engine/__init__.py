"""The Monte Carlo engine: a symbolic program compiled to SIMD code, and run on threads."""

from linresp.engine.kernel import PRECISIONS, Kernel, Records
from linresp.engine.noise import stream_key
from linresp.engine.program import Program, Schedule, Variable
from linresp.engine.runner import OutOfTime, Runner

__all__ = [
    "PRECISIONS",
    "Kernel",
    "OutOfTime",
    "Program",
    "Records",
    "Runner",
    "Schedule",
    "Variable",
    "stream_key",
]
