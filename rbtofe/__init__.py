"""Reliability-based topology optimization on FEniCSx.

The names here load on first use, so that `rbtofe.reliability` works without DOLFINx or MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rbtofe.common.errors import InputError, SolverError
from rbtofe.common.taylor import gradient_error
from rbtofe.version import __version__

if TYPE_CHECKING:
    from rbtofe.api import Problem, Result, assess, load, optimize
    from rbtofe.models import ModelResult, optimize_model

__all__ = [
    "InputError",
    "ModelResult",
    "Problem",
    "Result",
    "SolverError",
    "__version__",
    "assess",
    "gradient_error",
    "load",
    "optimize",
    "optimize_model",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rbtofe' has no attribute {name!r}")
    import_module("rbtofe.common.runtime").require_fenicsx()
    module = "models" if name in ("ModelResult", "optimize_model") else "api"
    return getattr(import_module(f"rbtofe.{module}"), name)
