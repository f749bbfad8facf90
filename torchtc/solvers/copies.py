"""Copies of modules that share the graph of the original: as it is now, or for some of the samples.

Unlike ``copy.deepcopy``, they pass gradients on to the original's parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchtc.core.linear_operator import Composition, LinearOperator
from torchtc.core.terms import Term
from torchtc.solvers.request import of_samples
from torchtc.torch_internals import BUFFERS, CHILDREN, PARAMETERS

Module = TypeVar("Module", bound=nn.Module)


def _copied(module: Module, change: Callable[[nn.Module, str, Any], Any]) -> Module:
    """A copy of a module and of its children, with ``change(owner, name, value)`` in place of each attribute."""
    if isinstance(module, torch.jit.ScriptModule) or any(map(nn.parameter.is_lazy, module.parameters(recurse=False))):
        return module  # its attributes are not its own, or are yet to be made
    twin = object.__new__(type(module))
    for name, value in vars(module).items():
        if name in (PARAMETERS, BUFFERS):
            vars(twin)[name] = {key: change(module, key, tensor) for key, tensor in value.items()}
        elif name == CHILDREN:
            vars(twin)[name] = {key: child if child is None else _copied(child, change) for key, child in value.items()}
        else:
            vars(twin)[name] = change(module, name, value)
    return twin


def snapshot(module: Module) -> Module:
    """A copy that no later change to the module reaches. The running statistics of a network stay shared."""

    def kept(owner: nn.Module, name: str, value: Any) -> Any:
        is_option = isinstance(value, Tensor) and isinstance(owner, Term | LinearOperator)
        return value.clone() if is_option or isinstance(value, nn.Parameter) else value

    return _copied(module, kept)


def for_samples(module: Module, rows: Sequence[int]) -> Module:
    """A copy whose options with one value a sample hold those of these ``rows`` alone."""

    def narrowed(owner: nn.Module, name: str, value: Any) -> Any:
        return of_samples(value, rows) if name in getattr(owner, "sample_options", ()) else value

    return _copied(module, narrowed)


def serves_any_samples(module: Any, count: int) -> bool:
    """Whether :func:`for_samples` surely finds all that a module holds for each of ``count`` samples.

    A user's module may keep such a thing anywhere, or look at the batch as a whole.
    """
    if not is_all_ours(module):
        return False
    for part in module.modules():
        declared = getattr(part, "sample_options", ())
        if any(count in tensor.shape and name not in declared for name, tensor in _tensors_of(part)):
            return False
    return True


def is_all_ours(module: Any) -> bool:
    """Whether no user's code runs in a module."""
    if not isinstance(module, nn.Module):
        return False
    for part in module.modules():
        if isinstance(part, Composition) and not (is_ours(part.outer) and is_ours(part.inner)):
            return False  # they need not be modules
        if not (is_ours(part) or type(part) is nn.ModuleList) or getattr(part, "runs_users_code", False):
            return False
    return True


def is_ours(thing: Any) -> bool:
    """Whether a function, or the class of an object, is part of this library."""
    return str(getattr(thing, "__module__", "")).startswith("torchtc.")


def _tensors_of(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    attributes = vars(module)
    for name, value in (attributes | attributes[PARAMETERS] | attributes[BUFFERS]).items():
        if isinstance(value, Tensor):
            yield name, value
