"""Columns whose errors are factors, such as masses or incomes, which are completed as logarithms."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc.auto.axes import is_smooth
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.core.variables import DECADES, moments

# With fewer readings, the test means little.
_READINGS = 10
# No fill is more than this many times the largest reading, since an error in a logarithm can be a vast one.
_ABOVE_LARGEST = 3


class Logarithms(NamedTuple):
    """The variables that are ``taken`` as logarithms, their ``largest`` readings, and a ``unit`` for each.

    The unit is the root mean square of the readings, so that a small error in the logarithm, times the unit, is about
    the error in the readings.
    """

    taken: Tensor
    unit: Tensor
    largest: Tensor

    @staticmethod
    def of(data: Observation) -> Logarithms | None:
        """The positive columns that span decades, and that a log-normal law fits better than a normal one.

        That is the test of Box and Cox (1964). It takes the rows as independent, so a smooth series is left alone.
        """
        if not (modes := data.layout.modes("V")) or len(data.layout.long) < 2:
            return None
        data = data._replace(values=data.values.detach())
        dims = [dim for dim in range(1, data.values.ndim) if dim != modes[0] + 1]
        least, largest = data.values.where(data.mask, math.inf).amin(dims, True), data.values.amax(dims, True)
        taken = (least > 0) & (largest >= DECADES * least) & (data.weight.sum(dims, True) >= _READINGS)
        if not taken.any():
            return None
        logs = data._replace(values=data.values.where(taken & data.mask, 1).log())
        (mean, deviation), (log_mean, log_deviation) = moments(data, modes[0]), moments(logs, modes[0])
        taken &= log_deviation * log_mean.exp() < deviation
        for mode in data.layout.smooth:
            taken &= ~is_smooth(data, mode).view(-1, *[1] * len(data.layout.shape))
        return Logarithms(taken, torch.hypot(mean, deviation).where(taken, 1), largest) if taken.any() else None

    def applied(self, data: Observation) -> Observation:
        """The data with those variables as logarithms."""
        logs = (data.values / self.unit).where(self.taken & data.mask, 1).log() * self.unit
        return data._replace(values=logs.where(self.taken, data.values))

    def undone(self, solution: Solution) -> Solution:
        """The solution of :meth:`applied`, as one for the data."""
        powers = (solution.value / self.unit).where(self.taken, 0).exp() * self.unit
        value, std = powers.minimum(_ABOVE_LARGEST * self.largest).where(self.taken, solution.value), solution.std
        if std is not None:  # the way up is the longer one
            std = (value.detach() * (std / self.unit).expm1()).where(self.taken, std)
        return replace(solution, value=value, std=std)
