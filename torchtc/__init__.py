"""Tensor completion in PyTorch: fill in and denoise arrays with missing entries."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchtc import constraints, data, functional, io, metrics, models, operators, regularizers, solvers
    from torchtc.checkpoint import load
    from torchtc.completion import complete, get_model, list_models, solve
    from torchtc.models.base import UnfilledWarning
    from torchtc.observation import Observation
    from torchtc.solvers.solution import ConvergenceWarning, Solution

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Observation",
    "Solution",
    "UnfilledWarning",
    "complete",
    "constraints",
    "data",
    "functional",
    "get_model",
    "io",
    "list_models",
    "load",
    "metrics",
    "models",
    "operators",
    "regularizers",
    "solve",
    "solvers",
]

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "ConvergenceWarning": "solvers.solution",
    "Observation": "observation",
    "Solution": "solvers.solution",
    "UnfilledWarning": "models.base",
    "complete": "completion",
    "get_model": "completion",
    "list_models": "completion",
    "load": "checkpoint",
    "solve": "completion",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchtc' has no attribute {name!r}")
    module = importlib.import_module(f"torchtc.{_HOMES.get(name, name)}")
    value = globals()[name] = getattr(module, name) if name in _HOMES else module
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
