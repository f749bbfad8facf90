"""Whole rows and columns that a detector got wrong: dead ones, and stripes that are off by a constant.

A real line is kept. It hides what lies behind it, where a stripe lets the scene show through. And it is seldom of
exactly one value from border to border.
"""

import math

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import extremes_along
from torchtc.functional.differences import padded

#: A fibre needs so many readings to be judged.
READINGS = 16
#: The median of the absolute values of normal noise, over its deviation.
MEDIAN_SIZE = 0.6745
# A faulty line is at most so wide, unless it is dead and other colours or bands show the scene there.
_WIDEST = 4
# This share of a dead line's readings, and one more, may have other values.
_CROSSED = 0.01
# A stripe's offset is so many times the scatter about it, and that scatter is under this share of the scene's own.
_PLAIN, _SHOWING_THROUGH = 2.5, 0.5
# Its two neighbours agree to this share of the offset, and this share of its readings lie at least a third of it out.
_SIDES_AGREE, _THROUGHOUT = 0.3, 0.95


def median_along(x: Tensor, dim: int) -> Tensor:
    """That of the entries that are not NaN. It is found on the host, since not every device has it."""
    return x.cpu().nanmedian(dim, keepdim=True).values.to(x.device)


def dead_lines(data: Observation) -> Tensor:
    """The readings of the fibres that hold one value, in a picture whose other fibres do not."""
    dead, layout = torch.zeros_like(data.mask), data.layout
    plane = [mode + 1 for mode in layout.plane]
    channels = [mode + 1 for mode in layout.modes("CS") if mode + 1 not in plane]
    least, greatest = data.extremes()
    for along, across in (plane, plane[::-1]):
        low, high = extremes_along(data.values, data.mask, [along])
        count, at_low, at_high = (
            t.sum(along, keepdim=True) for t in (data.mask, *(data.mask & (data.values == end) for end in (low, high)))
        )
        # Another faulty line may cross it.
        constant = (count >= READINGS) & (count - at_low.maximum(at_high) <= 1 + _CROSSED * count)
        value = low.where(at_low >= at_high, high)
        if not constant.any():
            continue
        # In a drawing or a dark band, neighbours are often equal, and a constant fibre is no surprise.
        pairs = data.mask.narrow(along, 1, layout.shape[along - 1] - 1) & ~constant
        pairs &= data.mask.narrow(along, 0, layout.shape[along - 1] - 1)
        equal = (data.values.diff(dim=along) == 0) & pairs
        constant &= 2 * equal.sum(plane, keepdim=True) < pairs.sum(plane, keepdim=True)
        in_few_channels = 2 * constant.sum(channels, keepdim=True) <= math.prod(data.mask.shape[d] for d in channels)
        is_extreme = (value == 0) | (value == least) | (value == greatest)
        found = is_extreme & is_thin(constant, across)
        found = found | in_few_channels if channels else found
        if not layout.modes("S"):  # many pictures have a frame, in one colour or in all
            found &= padded(torch.ones_like(found).narrow(across, 1, found.shape[across] - 2), across, 1, 1)
        dead |= data.mask & constant & found
    return dead


def is_thin(marked: Tensor, dim: int) -> Tensor:
    """The marked places in runs of up to ``_WIDEST``. At a border it must be a single one.

    A wider run there is the scene's own, or the margin of a band that was shifted to match the others.
    """
    size = marked.shape[dim]
    # Beyond each border come so many marked places that only a single one still makes a thin run, and then a free one.
    free = padded(padded(marked.int() - 1, dim, _WIDEST - 1, _WIDEST - 1) + 1, dim, 1, 1) == 0
    thin = torch.zeros_like(marked)
    for before in range(1, _WIDEST + 1):
        for after in range(1, _WIDEST + 2 - before):
            thin |= free.narrow(dim, _WIDEST - before, size) & free.narrow(dim, _WIDEST + after, size)
    return marked & thin


def stripe_offsets(data: Observation) -> Tensor:
    """The offset of each entry whose fibre stands out from both of its neighbours by a constant; elsewhere 0."""
    plane, values = [mode + 1 for mode in data.layout.plane], data.values.where(data.mask, math.nan)
    bands = [mode + 1 for mode in data.layout.modes("S") if mode + 1 not in plane]
    offsets = torch.zeros_like(values)
    for along, across in (plane, plane[::-1]):
        if (inner := values.shape[across] - 2) < 1:
            continue
        left, own, right = (values.narrow(across, first, inner) for first in range(3))
        scene = (left + right) / 2
        signs = (own - scene, scene, left - right)
        offset = median_along(signs[0], along)
        found = _is_stripe(offset, *signs, along)
        if bands:  # one that runs through all bands shows in their mean, however noisy each is
            means = [sign.nanmean(bands, keepdim=True) for sign in signs]
            shared = median_along(means[0], along)
            in_most = (offset / shared > 1 / 3).float().mean(bands, keepdim=True) >= _THROUGHOUT
            found = found | (in_most & _is_stripe(shared, means[0], means[1], means[2], along))
        offsets += padded(offset.nan_to_num().where(found, 0), across, 1, 1)
    return offsets


def _is_stripe(offset: Tensor, excess: Tensor, scene: Tensor, slope: Tensor, along: int) -> Tensor:
    """The ``scene`` is the mean of a fibre's two neighbours, and the ``slope`` their difference."""
    count = (excess == excess).sum(along, keepdim=True)
    found = (count >= READINGS) & ((excess / offset > 1 / 3).sum(along, keepdim=True) >= _THROUGHOUT * count)
    if not found.any():
        return found
    scatter = median_along((excess - offset).abs(), along)
    found &= offset.abs() > _PLAIN * scatter / MEDIAN_SIZE
    found &= scatter < _SHOWING_THROUGH * median_along((scene - median_along(scene, along)).abs(), along)
    return found & (median_along(slope, along).abs() < _SIDES_AGREE * offset.abs())
