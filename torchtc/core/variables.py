"""Variables that each have their own unit: recognising them, and bringing them to one scale."""

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import root

# A variable is in other units if its deviation, or its distance from the others, is this many typical deviations.
_PLAINLY = 10
# The columns of a picture or a field can differ as much, but gradually. This share of them must jump by this factor.
_JUMPING, _JUMP = 0.05, 3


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
        data = data._replace(values=(data.values - centre) / unit * data.weight, centre=centre, unit=unit)
    return data


def in_mixed_units(data: Observation, mode: int) -> bool:
    """Whether the slices of one sample along ``mode`` are plainly in different units."""
    mean, deviation = (t.detach().flatten() for t in moments(data, mode))
    varies = deviation > 10 * torch.finfo(mean.dtype).eps * mean.abs()
    if varies.any() and (mean[~varies].abs() > _PLAINLY**3 * (mean.abs() + deviation)[varies].max()).any():
        return True  # a constant, such as a serial number, that dwarfs the rest
    mean, deviation = mean[varies], deviation[varies]
    if len(mean) < 2:
        return False
    typical = deviation.median()
    largest = deviation.max().maximum((mean - mean.median()).abs().max())
    if largest < _PLAINLY * typical and deviation.min() > typical / _PLAINLY**3:
        return False
    order = min(2, len(mean) - 1)
    jumps = mean.diff(order).abs() > _JUMP * deviation.unfold(0, order + 1, 1).amin(1)
    stretches = deviation.log().diff().abs().exp() > _JUMP
    return bool(jumps.sum() + stretches.sum() > _JUMPING * len(mean))
