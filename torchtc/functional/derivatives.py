"""Support for hand-written derivatives."""

import inspect
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchtc import checks

Function = TypeVar("Function", bound=type[torch.autograd.Function])

_NO_SECOND_DERIVATIVES = (
    "Second derivatives through a matrix decomposition or an implicit gradient are not supported. "
    'Use svt="products" and gradient="unrolled", or a model without either, such as "tv".'
)


def with_signature(function: Function) -> Function:
    """Store the signature of ``forward``. ``apply`` would work it out on every call, a tenth of a small iteration."""
    vars(function.forward)["__signature__"] = inspect.signature(function.forward)
    return function


def first_order_only(gradient: Tensor, *sources: Tensor) -> Tensor:
    """Make differentiating a hand-written gradient an error, where it would silently be wrong."""
    return _Refuse.apply(_NO_SECOND_DERIVATIVES, gradient, *sources) if torch.is_grad_enabled() else gradient


def refusing_gradient(x: Tensor, reason: str) -> Tensor:
    """``x``, but a backward pass that reaches it raises an error with this ``reason``."""
    return _Refuse.apply(reason, x) if torch.is_grad_enabled() and x.requires_grad else x


class FirstOrder(torch.autograd.Function):
    """The identity, for expressions that are right in value and first derivative only."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return first_order_only(grad, *ctx.saved_tensors)


class _Refuse(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(reason: str, x: Tensor, *sources: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason = inputs[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise checks.UnsupportedError(ctx.reason)
