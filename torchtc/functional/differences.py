"""Finite differences along one dimension, by slicing: convolutions would run in TF32 on a GPU."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad


def padded(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Add zeros at the two ends of ``dim``."""
    return pad(x, [0, 0] * (x.ndim - 1 - dim) + [before, after])


def forward_difference(x: Tensor, dim: int) -> Tensor:
    """``x[i + 1] - x[i]``, and zero at the far border."""
    return padded(x.diff(dim=dim), dim, 0, 1)


def forward_difference_adjoint(y: Tensor, dim: int) -> Tensor:
    """The adjoint of :func:`forward_difference`."""
    size = y.shape[dim]
    inside = padded(y.narrow(dim, 0, size - 1), dim, 1, 1)
    return inside.narrow(dim, 0, size) - inside.narrow(dim, 1, size)


def central_difference(x: Tensor, dim: int) -> Tensor:
    """``(x[i + 1] - x[i - 1]) / 2``, and one-sided at the two borders."""
    size = x.shape[dim]
    if size < 2:
        return x * 0
    steps = x.diff(dim=dim)
    inside = torch.lerp(steps.narrow(dim, 0, size - 2), steps.narrow(dim, 1, size - 2), 0.5)
    return torch.cat([steps.narrow(dim, 0, 1), inside, steps.narrow(dim, size - 2, 1)], dim)


def central_difference_adjoint(y: Tensor, dim: int) -> Tensor:
    """The adjoint of :func:`central_difference`."""
    size = y.shape[dim]
    if size < 2:
        return y * 0
    first, inside, last = y.split([1, size - 2, 1], dim)
    halves = torch.cat([first, inside / 2, last], dim)
    steps = padded(halves.narrow(dim, 0, size - 1) + halves.narrow(dim, 1, size - 1), dim, 1, 1)
    return steps.narrow(dim, 0, size) - steps.narrow(dim, 1, size)
