"""The library's solvers, terms and operators as plain data, from which a checkpoint builds them again."""

import importlib
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchtc.regularizers import Parts
from torchtc.solvers.base import Solver, options_of

# The key under which a dictionary names the class of the module that it describes.
_CLASS = "torchtc class"
_PACKAGES = ("solvers", "regularizers", "constraints", "operators")


def _classes() -> dict[str, type]:
    """The public classes by their stored names, such as ``"solvers.ADMM"``."""
    packages = {package: importlib.import_module(f"torchtc.{package}") for package in _PACKAGES}
    return {
        f"{package}.{name}": getattr(home, name)
        for package, home in packages.items()
        for name in home.__all__
        if not getattr(getattr(home, name), "runs_users_code", False)
    }


def described(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """Some options as lists, numbers, strings and tensors. A module that occurs twice is described by one object."""
    seen = {} if seen is None else seen
    if value is None or type(value) in (bool, int, float, str, nn.Parameter):
        return value
    if type(value) is Tensor:
        return value.detach()
    if isinstance(value, np.generic):
        return described(value.item())
    if isinstance(value, dict):
        return {key: described(entry, seen) for key, entry in value.items()}
    if isinstance(value, list | tuple | nn.ModuleList):
        entries = [described(entry, seen) for entry in value]
        return tuple(entries) if isinstance(value, tuple) else entries
    if id(value) not in seen:
        seen[id(value)] = {_CLASS: _stored_name(value), "options": described(_options(value), seen)}
    return seen[id(value)]


def _stored_name(module: Any) -> str:
    for name, cls in _classes().items():
        if type(module) is cls:
            return name
    raise ValueError(
        "A checkpoint holds plain data and the library's own solvers, terms and operators, but this one needs "
        f"{getattr(module, '__name__', type(module).__name__)}. Save its state_dict, and build it again yourself."
    )


def _options(module: nn.Module) -> dict[str, Any]:
    """The arguments that would build it as it is now. Each is kept under its own name."""
    if isinstance(module, Parts):
        return module.arguments()
    loop = dict(module.loop) if isinstance(module, Solver) else {}
    return {name: getattr(module, name) for name in sorted(options_of(type(module), loop))} | loop


def rebuilt(stored: Any, seen: dict[int, Any] | None = None) -> Any:
    """The inverse of :func:`described`."""
    seen = {} if seen is None else seen
    if isinstance(stored, list | tuple):
        return type(stored)(rebuilt(entry, seen) for entry in stored)
    if not isinstance(stored, dict):
        return stored
    if _CLASS not in stored:
        return {key: rebuilt(entry, seen) for key, entry in stored.items()}
    if id(stored) not in seen:
        seen[id(stored)] = _classes()[stored[_CLASS]](**rebuilt(stored["options"], seen))
    return seen[id(stored)]
