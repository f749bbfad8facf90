"""Overlapping patches of a batch: finding similar ones, and gathering them.

A patch is known by its origin, the index of its first entry in the flattened batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtc.functional.batch import anywhere
from torchtc.functional.kernels import array, compiled, lanes_of
from torchtc.functional.threads import shared_out

# How many patch entries are held at once. On a CPU, about what its cache holds.
_CHUNK = {"cpu": 2**19}
_CHUNK_ELSEWHERE = 2**25
# Reference patches are matched in blocks that share their candidates, this many to a side.
_BLOCK = 3
# A thread takes blocks with about so many multiplications at a time.
_TASK = 10**7


class Patches(NamedTuple):
    """Patches of ``size`` in contiguous samples of ``shape``."""

    shape: tuple[int, ...]
    size: tuple[int, ...]
    #: Where a patch's entries lie, counted from its origin.
    offsets: Tensor
    #: How many of them in a row are adjacent in memory.
    run: int

    @staticmethod
    def of(x: Tensor, size: Sequence[int]) -> Patches:
        """Patches of the batch ``x``."""
        shape, run = tuple(x.shape[1:]), 1
        for length, side in zip(reversed(shape), reversed(size), strict=True):
            run *= side
            if side < length:
                break
        return Patches(shape, tuple(size), _flat([torch.arange(side, device=x.device) for side in size], shape), run)

    def chunks(self, origins: Tensor) -> Iterator[slice]:
        """Ranges of the rows of ``origins`` whose patches fit in one chunk."""
        rows = max(1, _CHUNK.get(origins.device.type, _CHUNK_ELSEWHERE) // (origins.shape[1] * len(self.offsets)))
        return (slice(first, first + rows) for first in range(0, len(origins), rows))

    def gather(self, x: Tensor, origins: Tensor) -> Tensor:
        """The patches at ``origins``, along a new last axis."""
        # Copying runs is faster than copying entries, but its backward would allocate every run there is.
        run = 1 if x.requires_grad else self.run
        starts = self._replace(offsets=self.offsets[::run]).entries(origins, x.numel())
        source = x.flatten() if run == 1 else x.flatten().unfold(0, run, 1)
        return source.index_select(0, starts).reshape(*origins.shape, -1)

    def entries(self, origins: Tensor, count: int) -> Tensor:
        """The flat index of every entry of the patches at ``origins``, in a batch of ``count`` entries."""
        kind = torch.int32 if count < 2**31 else torch.int64  # half the memory, and a faster gather
        return (origins.to(kind)[..., None] + self.offsets.to(kind)).flatten()

    def match(
        self, x: Tensor, steps: Sequence[int], reach: Sequence[int], count: int, shift: float, on: Tensor | None = None
    ) -> Tensor:
        """For each patch on a grid, the origins of the ``count`` most alike within ``reach``, nearest first.

        The grid has the given ``steps``, and ``shift``, between 0 and 1, moves it by a share of them. If ``on`` marks
        some entries, only the patches that touch one are kept, which reads from the device. The result is
        ``(groups, count)``, sample after sample.
        """
        references, firsts, widths = [], [], []
        for length, side, step, radius in zip(self.shape, self.size, steps, reach, strict=True):
            places = length - side + 1
            needed = -(-places // step)
            block = min(_BLOCK if radius else 1, needed)
            number = block * -(-needed // block)
            # Spread evenly, so that rounding up to whole blocks wastes nothing.
            grid = ((torch.arange(number, device=x.device) + shift) * (places / number)).long().clamp_max(places - 1)
            references.append(grid := grid.reshape(-1, block))
            widths.append(width := min(places, math.ceil((block - 1) * places / number) + 2 * radius + 1))
            firsts.append(((grid[:, :1] + grid[:, -1:] + 1) // 2 - width // 2).clamp(0, places - width))
        samples = torch.arange(len(x), device=x.device)[:, None, None] * x[0].numel()
        anchors, corners = ((samples + _flat(along, self.shape)).flatten(0, 1) for along in (references, firsts))
        count, kept = min(count, math.prod(widths)), None
        # The two forms break ties differently, so the choice between them must not depend on the rest of the batch.
        work = anchors.numel() // len(x) * count * len(self.offsets) ** 2
        if on is not None:
            touching = anywhere(self.gather(on, anchors), [2])[..., 0]
            blocks = anywhere(touching)
            anchors, corners, kept = anchors[blocks], corners[blocks], touching[blocks]
        if kernels := compiled("matching", work, x):
            return self._nearest_by_kernel(kernels, x, anchors, corners, widths, count, kept)
        groups = self._nearest(x, anchors, corners, widths, count)
        return groups.flatten(0, 1) if kept is None else groups[kept]

    def _nearest(self, x: Tensor, anchors: Tensor, corners: Tensor, widths: Sequence[int], count: int) -> Tensor:
        """The distances of each block of references, at ``anchors``, come from one matrix product."""
        window = _flat([torch.arange(width, device=x.device) for width in widths], self.shape)
        # Made in advance: small results kept between the large temporaries would fragment the heap.
        groups = anchors.new_empty(*anchors.shape, count)
        for rows in self.chunks(window.expand(len(anchors), -1)):
            origins = corners[rows] + window
            reference, others = self.gather(x, anchors[rows]), self.gather(x, origins)
            # Centred, so that the expansion of the squared distance does not cancel.
            centre = reference.mean(1, keepdim=True)
            reference, others = reference - centre, others - centre
            lengths = torch.linalg.vector_norm(others, dim=2).square()
            distances = torch.baddbmm(lengths[:, None], reference, others.mT, alpha=-2)
            nearest = distances.topk(count, largest=False).indices
            groups[rows] = origins[:, None].expand(-1, anchors.shape[1], -1).gather(2, nearest)
        return groups

    def _nearest_by_kernel(
        self,
        kernels: Any,
        x: Tensor,
        anchors: Tensor,
        corners: Tensor,
        widths: list[int],
        count: int,
        kept: Tensor | None,
    ) -> Tensor:
        """The same, on a copy of ``x`` in which the mode whose window fills its vectors best comes last."""
        lanes, shape = lanes_of(x), tuple(x.shape)
        along = max(range(len(widths)), key=lambda mode: (widths[mode] / -(-widths[mode] // lanes), mode))
        order = [*(dim for dim in range(x.ndim) if dim != along + 1), along + 1]
        values = array(pad(x.permute(order).flatten(), (0, lanes)))

        def in_copy(places: Any) -> Any:
            index = np.unravel_index(places, shape)
            return np.ravel_multi_index([index[dim] for dim in order], [shape[dim] for dim in order])

        # A strip is one vector of candidates.
        sides = [torch.arange(0, n, lanes if mode == along else 1, device="cpu") for mode, n in enumerate(widths)]
        firsts = _flat(sides, self.shape).numpy()
        valid = np.minimum(lanes, widths[along] - np.unravel_index(firsts, self.shape)[along])
        strips = np.stack([in_copy(firsts), valid], 1)
        window = (firsts[:, None] + math.prod(self.shape[along + 1 :]) * np.arange(lanes)).ravel()
        marked = np.ones(anchors.shape, bool) if kept is None else kept.numpy()
        starts, origins = np.append(0, marked.sum(1).cumsum()), array(corners)
        given = values, in_copy(self.offsets.numpy()), in_copy(anchors.numpy()[marked]), strips, window
        moved, groups = in_copy(origins), np.zeros((starts[-1], count), np.int64)
        size = max(1, _TASK // (anchors.shape[1] * len(window) * len(self.offsets)))

        def of_blocks(first: int) -> None:
            blocks = slice(first, first + size)
            kernels.match(*given, starts[first : first + size + 1], moved[blocks], origins[blocks], groups)

        shared_out(of_blocks, range(0, len(origins), size))
        return torch.from_numpy(groups)


def _flat(coordinates: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    """The flat indices of a product of coordinates, one tensor an axis; with two axes each, block by block."""
    index = coordinates[0]
    for along, length in zip(coordinates[1:], shape[1:], strict=True):
        if index.ndim == 1:
            index = (index[:, None] * length + along).flatten()
        else:
            index = (index[:, None, :, None] * length + along[None, :, None, :]).flatten(2).flatten(0, 1)
    return index
