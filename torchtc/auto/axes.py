"""What the data says about its axes, and crops of it."""

import math

import torch

from torchtc.core.gaps import Gaps
from torchtc.core.layout import UNLABELLED, Layout
from torchtc.core.noise import roughness
from torchtc.core.observation import Observation
from torchtc.core.variables import in_mixed_units, standardised

# An axis is smooth if neighbours differ by less than this share of what distant entries do.
_SMOOTH = 0.7
_ENOUGH_PAIRS = 30
# A shorter axis is too short to test, and counts as smooth.
_TESTABLE = 8
# A matrix with at most so many columns, and so many times as many rows, is a table of variables.
_NARROW, _ELONGATED = 64, 6
# With a smaller share observed, as in ratings, a column has too few entries to be scaled by itself.
_DENSE = 0.15


def discovered(data: Observation) -> Layout:
    """The layout of one sample, with the unlabelled modes that are not smooth marked as unordered."""
    uneven = [mode for mode, own in enumerate(data.layout.positions or ()) if own is not None]
    rough = [mode for mode in data.layout.modes(UNLABELLED) if mode not in uneven and not _is_smooth(data, mode)]
    return data.layout.relabelled(rough, "X")


def described(data: Observation, *, scalable: bool) -> Layout:
    """The layout of one sample in the user's units, with its variables and unordered modes found.

    Only what the user left open is changed. ``scalable`` says whether variables may each get their own scale.
    """
    layout, size = data.layout, data.layout.shape.__getitem__
    if UNLABELLED not in layout.letters:
        return layout
    letter, uneven = "V" if scalable else "X", [m for m, own in enumerate(layout.positions or ()) if own is not None]
    open_ = [] if "V" in layout.letters else sorted(set(layout.modes(UNLABELLED + "C")) - set(uneven), key=size)
    mixed = [mode for mode in open_ if scalable and _may_hold_variables(data, mode) and in_mixed_units(data, mode)]
    layout = layout.relabelled(mixed[:1], "V")
    scaled = standardised(data._replace(layout=layout)).normalised(shift=True)
    found = discovered(scaled._replace(sigma=None if data.sigma is None else data.sigma / scaled.scale))
    if len(layout.long) > 2:
        return found
    *short, long = sorted(layout.long, key=size) or [0]
    narrow = not short or (size(short[0]) <= _NARROW and size(long) >= _ELONGATED * size(short[0]))
    if narrow:
        # Even a weak order in the rows is worth trying, and the columns' covariance covers any order among them.
        found = found.relabelled([long], layout.letters[long])
    if short and short[0] in open_ and not mixed:
        dense = float(data.weight.mean()) >= _DENSE and size(long) >= 1.5 * size(short[0])
        ordered = short[0] in found.smooth
        bridge = ordered and size(short[0]) >= _TESTABLE and bool(in_missing_slices(data, short).any())
        if not bridge and (narrow or (dense and not ordered)):
            found = found.relabelled(short, letter)
    return found


def _may_hold_variables(data: Observation, mode: int) -> bool:
    if len(data.layout.long) < 3:
        return len(data.layout.long) == 2 and data.layout.shape[mode] ** 2 <= data.values.numel() * _ELONGATED
    low, high = data.extremes()
    photograph = data.layout.letters[mode] == "C" and bool(low >= 0) and bool(high <= 255)
    return data.layout.shape[mode] <= _NARROW // 2 and not photograph


def _is_smooth(data: Observation, mode: int) -> bool:
    size = data.layout.shape[mode]
    if size < _TESTABLE:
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
        others = [dim for dim in range(1, data.mask.ndim) if dim != mode + 1]
        lost |= ~(data.mask.any(others, keepdim=True) if others else data.mask)
    return lost
