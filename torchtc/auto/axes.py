"""What the data says about its axes, and crops of it."""

import math

import torch

from torchtc.core.gaps import Gaps
from torchtc.core.layout import UNLABELLED, Layout
from torchtc.core.noise import roughness
from torchtc.core.observation import Observation

# An axis is smooth if neighbours differ by less than this share of what distant entries do.
_SMOOTH = 0.7
_ENOUGH_PAIRS = 30


def discovered(data: Observation) -> Layout:
    """The layout of one sample, with the unlabelled modes that are not smooth marked as unordered."""
    rough = [mode for mode in data.layout.modes(UNLABELLED) if not _is_smooth(data, mode)]
    return data.layout.relabelled(rough, "X")


def _is_smooth(data: Observation, mode: int) -> bool:
    size = data.layout.shape[mode]
    if size < 8:
        return True
    near = _variogram(data, mode, [1, 2, 3, 4], stop_early=True)
    far = _variogram(data, mode, sorted({size // 4 + 1, size // 3 + 1, size // 2}), stop_early=False)
    if near is None or far is None:
        return True
    # Noise adds as much to near pairs as to far ones. A mode along which nothing changes is smooth too.
    noise = 0.0 if data.sigma is None else min(2 * float(data.sigma.detach()) ** 2, near)
    margin = 3 * near * (2 / float(data.observed)) ** 0.5
    return near - noise < _SMOOTH * (far - noise) - margin or far - noise < 0.01 * float(data.deviation()) ** 2


def _variogram(data: Observation, mode: int, lags: list[int], *, stop_early: bool) -> float | None:
    squares = pairs = 0.0
    for lag in lags:
        more_squares, more_pairs = roughness(data, mode, lag)
        squares, pairs = squares + float(more_squares), pairs + float(more_pairs)
        if stop_early and pairs >= _ENOUGH_PAIRS:
            break
    return squares / pairs if pairs >= _ENOUGH_PAIRS else None


def cropped(data: Observation, kinds: list[Gaps], entries: int) -> Observation:
    """A block of about ``entries`` from one sample, cut along the smooth modes but not along a spectrum.

    It stays several gaps wide, and lies in the middle unless that part is mostly missing.
    """
    shape = list(data.layout.shape)
    # A crop of a missing slice or fibre is one too, so those count by their thickness alone.
    least = [max(24, *(8 * int(gaps.lengths[mode]) for gaps in kinds)) for mode in range(len(shape))]
    modes = [mode for mode in data.layout.smooth if data.layout.letters[mode] != "S"]
    while math.prod(shape) > entries and (long := [mode for mode in modes if shape[mode] > least[mode]]):
        mode = max(long, key=shape.__getitem__)
        shape[mode] = max(least[mode], int(0.9 * shape[mode]))
    for place in (0.5, 0.0, 1.0):
        starts = [int(place * (whole - size)) for whole, size in zip(data.layout.shape, shape, strict=True)]
        part = data.part((slice(None), *[slice(i, i + size) for i, size in zip(starts, shape, strict=True)]))
        if part.weight.mean() >= 0.5 * data.weight.mean():
            return part
    return data


def in_missing_slices(data: Observation, modes: list[int]) -> torch.Tensor:
    """The entries that lie in a slice, along one of ``modes``, with nothing observed."""
    lost = torch.zeros_like(data.mask)
    for mode in modes:
        others = [dim for dim in range(data.mask.ndim) if dim != mode + 1]
        lost |= ~data.mask.any(others, keepdim=True)
    return lost
