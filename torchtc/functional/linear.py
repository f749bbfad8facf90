"""Preconditioned conjugate gradients, per sample and with no read from the device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import broadcastable, inner, ratio

Map = Callable[[Tensor], Tensor]


class Descent(NamedTuple):
    """Where conjugate gradients stand. ``size`` is ⟨r, M⁻¹r⟩, and ``floor`` the size of mere rounding."""

    x: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    floor: Tensor


def start_descent(x: Tensor, residual: Tensor, precondition: Map | None = None) -> Descent:
    """Start at ``x``, where ``residual`` is ``b - A x``."""
    direction = residual if precondition is None else precondition(residual)
    size = inner(residual, direction)
    return Descent(x, residual, direction, size, size.detach() * (4 * torch.finfo(x.dtype).eps) ** 2)


def descend(state: Descent, apply: Map, precondition: Map | None = None) -> Descent:
    """One step for the positive semi-definite map ``apply``."""
    x, residual, direction, size, floor = state
    image = apply(direction)
    # Past convergence the quotients are noise, and their gradients overflow: stand still instead.
    live = size > floor
    length = broadcastable(ratio(size, inner(direction, image) * live), x)
    residual = torch.addcmul(residual, -length, image)
    smoothed = residual if precondition is None else precondition(residual)
    new_size = inner(residual, smoothed)
    turned = torch.addcmul(smoothed, broadcastable(ratio(new_size, size * live), x), direction)
    return Descent(torch.addcmul(x, length, direction), residual, turned, new_size, floor)


def conjugate_gradient(apply: Map, x: Tensor, residual: Tensor, steps: int, precondition: Map | None = None) -> Tensor:
    """Improve ``x`` by a fixed number of steps."""
    state = start_descent(x, residual, precondition)
    for _ in range(steps):
        state = descend(state, apply, precondition)
    return state.x
