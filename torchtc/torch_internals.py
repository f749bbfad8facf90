"""All that the library uses of PyTorch's private and experimental interfaces.

Each has no public equivalent. ``tests/test_internals.py`` says when a release of PyTorch has dropped or changed one.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import _get_current_function_mode_stack
from torch.utils._python_dispatch import _get_current_dispatch_mode

Function = TypeVar("Function", bound=Callable[..., Any])

#: The attributes in which a module keeps its parameters, its buffers and its children.
PARAMETERS, BUFFERS, CHILDREN = "_parameters", "_buffers", "_modules"


def is_fake(x: Tensor) -> bool:
    """Whether ``x`` is a tracer's stand-in, which has a shape and no values."""
    return isinstance(x, torch._subclasses.FakeTensor)


def active_transforms() -> list[str]:
    """The transforms of ``torch.func`` that are at work, such as ``"Vmap"`` and ``"Grad"``."""
    stack = torch._C._functorch.get_interpreter_stack()
    return [level.key().name for level in stack] if stack else []


def outside_transforms() -> AbstractContextManager[Any]:
    """A context in which those transforms are suspended."""
    context: AbstractContextManager[Any] = torch._C._DisableFuncTorch()
    return context


def forward_mode_is_on() -> bool:
    """Whether tensors may carry tangents for forward-mode differentiation."""
    return torch.autograd.forward_ad._current_level >= 0


def dispatch_mode_is_on() -> bool:
    """Whether a ``TorchDispatchMode``, such as a counter of operations, watches this thread."""
    return _get_current_dispatch_mode() is not None


def function_mode_is_on(kind: type) -> bool:
    """Whether a ``TorchFunctionMode`` of this class watches this thread."""
    return kind in map(type, _get_current_function_mode_stack())


def native_library() -> str:
    """The path of PyTorch's compiled extension, through which the symbols of OpenMP and MKL can be found."""
    return torch._C.__file__


def constant_when_compiled(function: Function) -> Function:
    """Make the compiler call a function once and keep its result, in place of tracing it.

    This is ``torch.compiler.assume_constant_result``, without the seconds that its import takes.
    """
    vars(function)["_dynamo_marked_constant"] = True
    return function


def mark_length_as_symbol(x: Tensor) -> None:
    """Let one compiled graph serve any length of the first axis of ``x``."""
    torch._dynamo.maybe_mark_dynamic(x, 0)


def graph_limit(count: int) -> AbstractContextManager[Any]:
    """A context in which the compiler builds up to so many graphs of one function before it gives up."""
    context: AbstractContextManager[Any] = torch._dynamo.config.patch(cache_size_limit=count)
    return context


def surely(condition: bool) -> bool:
    """The condition; but false if it depends on a compiler's symbol, where a plain test would add a graph."""
    if not torch.compiler.is_compiling():
        return condition
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    return statically_known_true(condition)


def is_branch_on_data(error: RuntimeError) -> bool:
    """Whether a tracer stopped with this error because the code branched on a value."""
    from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

    return isinstance(error, GuardOnDataDependentSymNode)


def writes_to(x: Tensor) -> int:
    """How often a tensor has been changed in place. Those that inference mode made keep no count."""
    return 0 if x.is_inference() else int(x._version)
