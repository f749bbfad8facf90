"""Tensor completion in PyTorch: fill in and denoise arrays with missing entries."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchtc import constraints, data, functional, io, metrics, models, operators, regularizers, solvers
    from torchtc.catalogue import get_model, list_models
    from torchtc.core.observation import Observation
    from torchtc.core.solution import ConvergenceWarning, Solution, UncertaintyWarning, UnfilledWarning
    from torchtc.frontend.front import complete, solve
    from torchtc.training.checkpoint import load, save

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "Observation": "core.observation",
    **dict.fromkeys(["load", "save"], "training.checkpoint"),
    **dict.fromkeys(["ConvergenceWarning", "Solution", "UncertaintyWarning", "UnfilledWarning"], "core.solution"),
    **dict.fromkeys(["complete", "solve"], "frontend.front"),
    **dict.fromkeys(["get_model", "list_models"], "catalogue"),
}

__all__ = ["constraints", "data", "functional", "io", "metrics", "models", "operators", "regularizers", "solvers"]
__all__ += ["ConvergenceWarning", "Observation", "Solution", "UncertaintyWarning", "UnfilledWarning"]
__all__ += ["complete", "get_model", "list_models", "load", "save", "solve"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchtc' has no attribute {name!r}")
    module = importlib.import_module(f"torchtc.{_HOMES.get(name, name)}")
    value = globals()[name] = getattr(module, name) if name in _HOMES else module
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
