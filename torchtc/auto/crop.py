"""The crop by which a large sample is judged."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.core.gaps import Gaps
from torchtc.core.noise import typical_step
from torchtc.core.observation import Observation

# A crop is at least this many entries wide, and this many gaps.
_LEAST_SIDE, _GAPS_ACROSS = 24, 8
# About so many places are examined, at most.
_EXAMINED = 16


class Crop(NamedTuple):
    """A block, by its shape and its first index. The real gaps' squared error is about ``error_ratio`` times its."""

    shape: tuple[int, ...]
    corner: tuple[int, ...]
    error_ratio: float = 1.0

    def of(self, sample: Tensor) -> Tensor:
        """That block of a tensor. An axis of length 1 stays so."""
        spans = zip(self.corner, self.shape, sample.shape, strict=True)
        return sample[tuple(slice(first, first + side) if size > 1 else slice(1) for first, side, size in spans)]


def typical_crop(data: Observation, kinds: list[Gaps], entries: float, noise: str | None) -> Crop | None:
    """A crop of one sample with about so many ``entries``; ``None`` if it would save little or lack a kind of gap.

    It is cut along the smooth modes but not along a spectrum. Errors are to be expected among the gaps and where the
    data is rough. Half of that lies in smoother places than the crop, and half in rougher ones.
    """
    whole, shape = data.layout.shape, list(data.layout.shape)
    # A crop of a missing slice or fibre is one too, so those count by their thickness alone.
    least = [max(_LEAST_SIDE, _GAPS_ACROSS * n) for n in torch.cat([gaps.lengths for gaps in kinds]).amax(0).tolist()]
    modes = [mode for mode in data.layout.smooth if data.layout.letters[mode] != "S"]
    while math.prod(shape) > entries and (long := [mode for mode in modes if shape[mode] > least[mode]]):
        mode = max(long, key=shape.__getitem__)
        shape[mode] = max(least[mode], int(0.95 * shape[mode]))
    if 2 * math.prod(shape) > math.prod(whole):
        return None
    starts = [[*range(0, size - side, side), size - side] for size, side in zip(whole, shape, strict=True)]
    crops = [Crop(tuple(shape), corner) for corner in itertools.product(*starts)]

    def shares(marked: Tensor) -> Tensor:
        return torch.stack([crop.of(marked[0]).count_nonzero() for crop in crops]) / marked.count_nonzero()

    amounts = torch.stack([shares(gaps.missing) for gaps in kinds]).nan_to_num(1).to(data.weight.dtype)
    # A block that is mostly missing has too little to hold out.
    usable = (amounts > 0).all(0) & (shares(data.mask) >= 0.5 * math.prod(shape) / math.prod(whole))
    if not (examined := usable.nonzero()[:, 0].tolist()):
        return None
    examined = examined[:: len(examined) // _EXAMINED | 1]
    blocks = data.mapped(lambda t: torch.stack([crops[i].of(t[0]) if t.ndim > 1 else t[0] for i in examined]))
    roughness, order = (typical_step(blocks, noise) ** 2).sort(stable=True)
    stakes = (torch.cat([gaps.portion for gaps in kinds]) @ amounts)[examined][order]
    expected = (stakes * roughness).cumsum(0)
    middle = int((2 * expected < expected[-1]).sum())
    return crops[examined[order[middle]]]._replace(error_ratio=float(expected[-1] / stakes.sum() / roughness[middle]))
