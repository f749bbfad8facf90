"""Columns whose errors are factors, such as masses or incomes, which are completed as logarithms."""

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.frontend.auto.axes import is_smooth
from torchtc.functional.batch import extremes_along
from torchtc.models.preparation.notes import noted
from torchtc.models.preparation.variables import DECADES, moments

# With fewer readings, the test means little.
_READINGS = 10
# No fill is more than this many times the largest reading, since an error in a logarithm can be a vast one.
_ABOVE_LARGEST = 3


def with_logarithms(data: Observation) -> Observation:
    """The data, with logarithms for the positive columns that span decades and are nearer log-normal than normal.

    That is the test of Box and Cox (1964). It takes the rows as independent, so a smooth series is left alone.
    """
    if not (modes := data.layout.modes("V")) or len(data.layout.long) < 2:
        return data
    fixed = data._replace(values=data.values.detach())
    least, largest = extremes_along(fixed.values, data.mask, dims := data.layout.within_variables)
    taken = (least > 0) & (largest >= DECADES * least) & (data.weight.sum(dims, True) >= _READINGS)
    if taken.any():
        logs = fixed._replace(values=fixed.values.where(taken & data.mask, 1).log())
        log_mean, log_deviation = moments(logs, modes[0])
        taken &= log_deviation * log_mean.exp() < moments(fixed, modes[0])[1]
        for mode in data.layout.smooth:
            taken &= ~is_smooth(fixed, mode).view(-1, *[1] * len(data.layout.shape))
    if not taken.any():
        return data
    data = noted(data, ceiling=(_ABOVE_LARGEST * largest).where(taken, 0).expand_as(data.values))
    return data._replace(values=data.from_user(data.values))


def expected_error(value: Tensor, of_logarithms: Tensor, ceiling: Tensor) -> Tensor:
    """That of a ``value``, from the one of its logarithm: half the span from so many times less to so many more."""
    return torch.where(ceiling > 0, value.detach() * (of_logarithms / ceiling).sinh(), of_logarithms)
