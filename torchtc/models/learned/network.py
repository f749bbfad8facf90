"""One stage of a small convolutional prior, for one to three ordered axes.

It works at half resolution, with the entries of each cell as channels. Stages hand their features on to one another.
"""

import itertools
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchtc.functional.differences import padded

_CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


def convolution(axes: int, inputs: int, outputs: int, size: int, gain: float, generator: torch.Generator | None) -> Any:
    """A layer that keeps the sides, with normal weights of this ``gain``. Without a ``generator`` they are not set."""
    # Its own start would draw from the global generator, and skip_init takes half a second to import.
    layer: Any = object.__new__(_CONVOLUTIONS[axes])
    vars(layer)["reset_parameters"] = lambda: None
    layer.__init__(inputs, outputs, size, padding=size // 2, device="cpu")
    del layer.reset_parameters
    if generator is not None:
        layer.weight.data.normal_(0, gain / layer.weight[0].numel() ** 0.5, generator=generator)
        layer.bias.data.zero_()
    return layer.to(torch.get_default_device())  # drawn on the CPU, so that every device starts alike


class Stage(nn.Module):
    """Maps an estimate, its mask and the features so far to a correction and new features. It starts as zero.

    Without a ``generator``, the weights are left to be loaded.
    """

    def __init__(self, axes: int, channels: int, width: int, *, first: bool, generator: torch.Generator | None):
        super().__init__()
        cell = channels * 2**axes

        layer = partial(convolution, axes, generator=generator)
        self.read = layer(2 * cell, width, 3 if first else 1, 1 if first else 0.3)
        self.mix = nn.Sequential(layer(width, width, 3, 1.4), nn.ReLU(inplace=True), layer(width, width, 3, 0.5))
        self.write = layer(width, cell, 3, 0)

    def forward(self, x: Tensor, mask: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor]:
        """All three are in cells."""
        dtype = self.write.weight.dtype
        read = self.read(torch.cat([x, mask], 1).to(dtype))
        features = read if features is None else read.add_(features)
        features = self.mix(features).add_(features)
        return self.write(features).to(x.dtype), features


def to_cells(x: Tensor) -> Tensor:
    """``(B, C, *sides)`` as ``(B, C · 2^n, *halves)``. An odd side gets a zero."""
    for dim in range(2, x.ndim):
        x = padded(x, dim, 0, 1) if x.shape[dim] % 2 else x
    corners = itertools.product([slice(0, None, 2), slice(1, None, 2)], repeat=x.ndim - 2)
    # Channels last in memory, where convolutions on a CPU are fastest.
    return (
        torch.stack([x[(slice(None), slice(None), *corner)].movedim(1, -1) for corner in corners], -1)
        .flatten(-2)
        .movedim(-1, 1)
    )


def from_cells(cells: Tensor, shape: torch.Size) -> Tensor:
    """The inverse of :func:`to_cells`."""
    axes = cells.ndim - 2
    x = cells.unflatten(1, (-1, *[2] * axes))
    x = x.permute(0, 1, *[dim for axis in range(axes) for dim in (2 + axes + axis, 2 + axis)])
    x = x.reshape(*shape[:2], *[2 * size for size in cells.shape[2:]])
    return x[tuple([slice(size) for size in shape])]
