"""Preconditioned conjugate gradients, per sample and with no read from the device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.functional.batch import broadcastable, flat, inner, ratio

Map = Callable[[Tensor], Tensor]


class Descent(NamedTuple):
    """Where conjugate gradients stand. ``size`` is ⟨r, M⁻¹r⟩, and ``floor`` the size of mere rounding.

    ``correction`` is M⁻¹r. Under a good preconditioner, it is about as large as the distance to the solution.
    """

    x: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    floor: Tensor
    correction: Tensor


def start_descent(x: Tensor, residual: Tensor, precondition: Map | None = None) -> Descent:
    """Start at ``x``, where ``residual`` is ``b - A x``."""
    direction = residual if precondition is None else precondition(residual)
    size = inner(residual, direction)
    return Descent(x, residual, direction, size, size.detach() * (4 * torch.finfo(x.dtype).eps) ** 2, direction)


def descend(state: Descent, apply: Map, precondition: Map | None = None) -> Descent:
    """One step for the positive semi-definite map ``apply``."""
    x, residual, direction, size, floor, _ = state
    image = apply(direction)
    # Past convergence the quotients are noise, and their gradients overflow: stand still instead.
    live = size > floor
    length = broadcastable(ratio(size, inner(direction, image) * live), x)
    residual = torch.addcmul(residual, -length, image)
    smoothed = residual if precondition is None else precondition(residual)
    new_size = inner(residual, smoothed)
    turned = torch.addcmul(smoothed, broadcastable(ratio(new_size, size * live), x), direction)
    return Descent(torch.addcmul(x, length, direction), residual, turned, new_size, floor, smoothed)


def conjugate_gradient(apply: Map, x: Tensor, residual: Tensor, steps: int, precondition: Map | None = None) -> Tensor:
    """Improve ``x`` by a fixed number of steps."""
    state = start_descent(x, residual, precondition)
    for _ in range(steps):
        state = descend(state, apply, precondition)
    return state.x


def effective_ridge(spectrum: Tensor, rate: Tensor, trust: Tensor | None) -> Tensor:
    """The c for which prior + c·I acts as the prior with randomly observed entries does."""
    sample = flat(spectrum)
    sample = sample[:, :: sample.shape[1] // 4096 | 1]
    c = sample.mean(1) * rate
    for _ in range(12):
        # The variance of an entry if it were not itself observed.
        variance = (1 / (sample + c[:, None])).mean(1)
        share = rate if trust is None else rate * trust * variance / (1 + (trust - c).clamp_min(0) * variance)
        c = share / variance
    return c
