"""Variables that each have their own unit: recognising them, and bringing them to one scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchtc.core.layout import UNLABELLED, Layout
from torchtc.core.observation import Observation
from torchtc.functional.batch import root
from torchtc.functional.devices import on_host
from torchtc.functional.unfolding import fold, unfold
from torchtc.models.preparation.noise import excerpt
from torchtc.models.preparation.notes import noted

# A variable is in other units if its deviation, or its distance from the others, is this many typical deviations.
_PLAINLY = 10
# The columns of a picture or a field can differ as much, but gradually. This share of them must jump by this factor.
_JUMPING, _JUMP = 0.05, 3
# Neighbouring slices share a unit if most of their entries differ by under this many of the lesser deviation.
_SAME_UNIT = 1.5
# The slices of a tensor may be variables if there are up to so many.
_MOST_SLICES = 32
#: A positive quantity spans decades if its largest reading is this many times its least.
DECADES = 100


def as_columns(x: Tensor, mode: int | None) -> Tensor:
    """A batch as ``(B, rows, columns)``, with a column for each slice along ``mode``, or with only one."""
    return x.reshape(len(x), -1, 1) if mode is None else unfold(x, mode).mT


def from_columns(table: Tensor, like: Tensor, mode: int) -> Tensor:
    """The inverse of :func:`as_columns`."""
    return fold(table.mT, mode, like.shape)


def moments(data: Observation, mode: int) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each slice along ``mode``, shaped to broadcast; 0 for an empty one."""
    dims = [dim for dim in range(1, data.values.ndim) if dim != mode + 1]
    if not dims:
        return data.values, torch.zeros_like(data.values)
    share = data.weight / data.weight.sum(dims, keepdim=True).clamp_min(1)
    mean = (data.values * share).sum(dims, keepdim=True)
    centred = (data.values - mean) * data.weight
    largest = centred.detach().abs().amax(dims, keepdim=True).clamp_min(torch.finfo(mean.dtype).tiny)
    return mean, largest * root(((centred / largest) ** 2 * share).sum(dims, keepdim=True))


def standardised(data: Observation) -> Observation:
    """The data with each variable, if its layout has any, at mean 0 and deviation 1."""
    for mode in data.layout.modes("V"):
        centre, deviation = moments(data, mode)
        # A constant variable gets a unit so small that nothing can move it.
        least = 100 * torch.finfo(centre.dtype).eps * centre.abs() + torch.finfo(centre.dtype).tiny ** 0.5
        centre, unit = (t.expand_as(data.values) for t in (centre, deviation.maximum(least)))
        data = noted(data._replace(values=(data.values - centre) / unit * data.weight), centre=centre, unit=unit)
    return data


def variable_modes(data: Observation, candidates: Sequence[int] | None = None) -> list[int | None]:
    """For each sample, the first of the ``candidates`` whose slices are plainly in different units, if any.

    This is the only test for mixed units. By default it tries the modes that the layout leaves open.
    """
    layout = data.layout
    found: list[int | None] = [None] * len(data.values)
    if data.values.is_complex():
        return found
    for mode in _open_modes(layout) if candidates is None else candidates:
        part = excerpt(data, mode)
        possible = on_host(~_is_photograph(part))
        mixed = np.logical_and(possible, any(possible) and _in_mixed_units(part, mode))
        found = [mode if old is None and new else old for old, new in zip(found, mixed, strict=True)]
    return found


def may_have_variables(data: Observation) -> Tensor:
    """False for the samples in which :func:`variable_modes` surely finds none. It reads nothing from the device."""
    possible = data.mask.new_zeros(len(data.mask))
    for mode in [] if data.values.is_complex() else _open_modes(data.layout):
        part = excerpt(data, mode)
        means, deviations = (t.detach().flatten(1) for t in moments(part, mode))
        spread = deviations.amax(1).maximum(means.amax(1) - means.amin(1))
        possible = possible | ((spread >= _PLAINLY * deviations.amin(1)) & ~_is_photograph(part))
    return possible


def _is_photograph(data: Observation) -> Tensor:
    """The samples that have colours, and values that fit a byte."""
    if len(data.layout.long) <= 2 or not data.layout.colour:
        return data.mask.new_zeros(len(data.mask))
    low, high = data.extremes()
    return (low >= 0) & (high <= 255)


def _open_modes(layout: Layout) -> list[int]:
    """Those that may hold variables, the likeliest first."""
    if UNLABELLED not in layout.letters or "V" in layout.letters or len(layout.long) < 2:
        return []
    size = layout.shape.__getitem__
    modes = [mode for mode in layout.modes(UNLABELLED + "C") if not (layout.positions and layout.positions[mode])]
    if len(layout.long) == 2:  # the columns, and then the rows if they are fewer
        return [mode for mode in modes[::-1] if mode == layout.long[1] or size(mode) < size(layout.long[1])]
    return sorted([mode for mode in modes if size(mode) <= _MOST_SLICES], key=size)


def _in_mixed_units(data: Observation, mode: int) -> list[bool]:
    """For each sample, whether its slices along ``mode`` are plainly in different units."""
    means, deviations = (on_host(t.flatten(1)) for t in moments(data, mode))
    rounding = 10 * torch.finfo(data.values.dtype).eps
    mixed = [_differ(mean, deviation, rounding) for mean, deviation in zip(means, deviations, strict=True)]
    if not any(mixed) or data.layout.shape[mode] <= _MOST_SLICES:
        return mixed
    steps = unfold(data.values.where(data.mask, torch.nan), mode).diff(dim=1).abs()
    steps = on_host(steps.detach().cpu().nanmedian(2).values)
    # Among many slices, some peaks, edges or wild readings make the moments jump, though most entries do not.
    alike = (steps > 0) & (steps < _SAME_UNIT * np.minimum(deviations[:, 1:], deviations[:, :-1]))
    return np.logical_and(mixed, alike.mean(1) < 1 - _JUMPING).tolist()


def _differ(mean: Any, deviation: Any, rounding: float) -> bool:
    varies = deviation > rounding * abs(mean)
    if varies.any() and (abs(mean[~varies]) > _PLAINLY**3 * (abs(mean) + deviation)[varies].max()).any():
        return True  # a constant, such as a serial number, that dwarfs the rest
    mean, deviation = mean[varies], deviation[varies]
    if len(mean) < 2:
        return False
    typical, centre = (np.sort(t)[(len(t) - 1) // 2] for t in (deviation, mean))
    if max(deviation.max(), abs(mean - centre).max()) < _PLAINLY * typical and deviation.min() > typical / _PLAINLY**3:
        return False
    order = min(2, len(mean) - 1)
    jumps = abs(np.diff(mean, order)) > _JUMP * sliding_window_view(deviation, order + 1).min(1)
    stretches = abs(np.diff(np.log(deviation))) > np.log(_JUMP)
    return bool(jumps.sum() + stretches.sum() > _JUMPING * len(mean))
