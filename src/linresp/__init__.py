"""Linear response of stochastic differential equations by centred likelihood ratios.

The names in `__all__` are the public API. They load on first use, which keeps start-up short.
"""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from linresp.errors import AccuracyWarning, InputError, RunError

if TYPE_CHECKING:
    from linresp.api import estimate as estimate
    from linresp.api import reference as reference
    from linresp.estimators.costs import balance_errors as balance_errors
    from linresp.methods.recipe import scalar_scheme as scalar_scheme
    from linresp.methods.recipe import second_order_recipe as second_order_recipe
    from linresp.model import Model as Model
    from linresp.model import load_model as load_model
    from linresp.result import Response as Response
    from linresp.result import Result as Result
    from linresp.sweeps import sweep as sweep

_HOMES = {
    "Model": "model",
    "Response": "result",
    "Result": "result",
    "balance_errors": "estimators.costs",
    "estimate": "api",
    "load_model": "model",
    "reference": "api",
    "scalar_scheme": "methods.recipe",
    "second_order_recipe": "methods.recipe",
    "sweep": "sweeps",
}
__all__ = ["AccuracyWarning", "InputError", "RunError"]
__all__ += list(_HOMES)


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the subpackage `reference` must not hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
