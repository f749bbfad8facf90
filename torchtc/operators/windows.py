"""Overlapping windows, tapered so that their squares add up to 1."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchtc.core.linear_operator import LinearOperator
from torchtc.functional.differences import padded


class Windows(LinearOperator):
    """Cuts a batch of this ``shape`` into windows that overlap by half, the last of them with the first.

    ``halves`` gives half their length along some dimensions. Each of those then counts the windows, and a new last
    dimension runs within them.
    """

    _isometry = True

    def __init__(self, shape: torch.Size, halves: Mapping[int, int]):
        super().__init__()
        self.sizes, self.halves = shape, dict(halves)

    def forward(self, x: Tensor) -> Tensor:
        for dim, half in self.halves.items():
            steps = padded(x, dim, 0, -x.shape[dim] % half).unflatten(dim, (-1, half)).movedim(dim + 1, -1)
            x = torch.cat([steps, steps.roll(-1, dim)], -1) * _taper(half, x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for dim, half in reversed(self.halves.items()):
            first, second = (y * _taper(half, y)).split(half, -1)
            y = (first + second.roll(1, dim)).movedim(-1, dim + 1).flatten(dim, dim + 1).narrow(dim, 0, self.sizes[dim])
        return y

    def norm_bound(self) -> float:
        return 1.0


def _taper(half: int, like: Tensor) -> Tensor:
    ends = math.pi / (4 * half), math.pi - math.pi / (4 * half)
    return torch.linspace(*ends, 2 * half, dtype=like.real.dtype, device=like.device).sin()
