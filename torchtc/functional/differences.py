"""Finite differences along one dimension, by slicing: convolutions would run in TF32 on a GPU."""

from collections.abc import Mapping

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


def write_forward_difference(target: Tensor, x: Tensor, dim: int, scale: float) -> None:
    """Set ``target`` to ``scale * forward_difference(x, dim)``, with no temporary."""
    last = x.shape[dim] - 1
    torch.sub(x.narrow(dim, 1, last), x.narrow(dim, 0, last), out=target.narrow(dim, 0, last))
    target.narrow(dim, last, 1).zero_()
    if scale != 1:
        target.mul_(scale)


def add_forward_difference_adjoint(target: Tensor, y: Tensor, dim: int, scale: float) -> None:
    """Add ``scale * forward_difference_adjoint(y, dim)`` to ``target``, with no temporary."""
    last = y.shape[dim] - 1
    target.narrow(dim, 1, last).add_(y.narrow(dim, 0, last), alpha=scale)
    target.narrow(dim, 0, last).sub_(y.narrow(dim, 0, last), alpha=scale)


def write_central_difference(target: Tensor, x: Tensor, dim: int, scale: float) -> None:
    """Set ``target`` to ``scale * central_difference(x, dim)``, with no temporary."""
    size = x.shape[dim]
    if size < 2:
        target.zero_()
        return
    torch.sub(x.narrow(dim, 2, size - 2), x.narrow(dim, 0, size - 2), out=target.narrow(dim, 1, size - 2))
    for end, first in ((0, 0), (size - 1, size - 2)):
        torch.sub(x.narrow(dim, first + 1, 1), x.narrow(dim, first, 1), out=target.narrow(dim, end, 1)).mul_(2)
    target.mul_(scale / 2)


def add_central_difference_adjoint(target: Tensor, y: Tensor, dim: int, scale: float) -> None:
    """Add ``scale * central_difference_adjoint(y, dim)`` to ``target``, with no temporary."""
    size = y.shape[dim]
    if size < 2:
        return
    target.narrow(dim, 2, size - 2).add_(y.narrow(dim, 1, size - 2), alpha=scale / 2)
    target.narrow(dim, 0, size - 2).sub_(y.narrow(dim, 1, size - 2), alpha=scale / 2)
    for end, first in ((0, 0), (size - 1, size - 2)):
        target.narrow(dim, first + 1, 1).add_(y.narrow(dim, end, 1), alpha=scale)
        target.narrow(dim, first, 1).sub_(y.narrow(dim, end, 1), alpha=scale)


def laplacian(x: Tensor, weights: Mapping[int, Tensor]) -> Tensor:
    """Σ w DᵀD x, for the forward differences D along the given dimensions and weights that broadcast."""
    total = torch.zeros_like(x)
    for dim, weight in weights.items():
        steps, last = x.diff(dim=dim), x.shape[dim] - 1
        total.narrow(dim, 1, last).addcmul_(steps, weight)
        total.narrow(dim, 0, last).addcmul_(steps, weight, value=-1)
    return total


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
