"""Axes whose two ends are neighbours, such as longitude.

A ring is cut open where it has the fewest gaps, and each end gets a copy of the other as a margin. So any model can
fill a gap that lies across the ends.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, gathered
from torchtc.functional.batch import add, grouped
from torchtc.functional.unfolding import unfold

# A longer margin would let a model find held-out entries in their copies.
_MARGIN = 8


def parse_rings(axes: Any) -> tuple[int, ...]:
    """Check a ``periodic`` option."""
    listed = [] if axes is None else list(axes) if isinstance(axes, list | tuple | range | np.ndarray) else [axes]
    if not all(isinstance(axis, int | np.integer) and not isinstance(axis, bool) for axis in listed):
        raise checks.OptionError(f"periodic must list the numbers of axes, such as [1], not {axes!r}.")
    return tuple(map(int, listed))


def checked_rings(axes: Sequence[int], letters: str | None, shape: Sequence[int]) -> tuple[int, ...]:
    """The axes counted from 0, if the data has them and its ``letters`` give them an order."""
    for axis in axes:
        if not -len(shape) <= axis < len(shape):
            raise checks.OptionError(f"periodic names axis {axis}, but the shape is {tuple(shape)}. Count from 0.")
        if letters and letters[axis] in "BCXV":
            raise checks.OptionError(f"periodic names axis {axis}, which has no order in the layout {letters!r}.")
    return tuple(sorted({axis % len(shape) for axis in axes}))


class Opening(NamedTuple):
    """Where each sample's ring along a ``mode`` of this ``size`` is ``cut``."""

    mode: int
    size: int
    cut: Tensor

    @staticmethod
    def of(data: Observation, mode: int) -> Opening:
        """The cuts with the fewest gaps around them."""
        readings, size = unfold(data.mask, mode).sum(2), data.layout.shape[mode]
        near = add(
            (2 * _MARGIN - abs(shift)) * readings.roll(shift, 1) for shift in range(1 - 2 * _MARGIN, 2 * _MARGIN)
        )
        return Opening(mode, size, near.argmax(1))

    @property
    def margin(self) -> int:
        """The length of each copy."""
        return min(_MARGIN, self.size // 2)

    def opened(self, x: Tensor) -> Tensor:
        """A batch from the cut on, with the margins. Anything else is left as it is."""
        if x.ndim < 2:
            return x
        steps = torch.arange(-self.margin, self.size + self.margin, device=x.device)
        return self._read(x, (self.cut[:, None] + steps) % self.size)

    def closed(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`opened`."""
        return self._read(x, (torch.arange(self.size, device=x.device) - self.cut[:, None]) % self.size + self.margin)

    def _read(self, x: Tensor, index: Tensor) -> Tensor:
        dim = self.mode + 1
        index = index.view(x.shape[0], *[1] * self.mode, -1, *[1] * (x.ndim - dim - 1))
        return x.gather(dim, index.expand(*x.shape[:dim], -1, *x.shape[dim + 1 :]))

    def positions(self, given: Sequence[float]) -> tuple[float, ...]:
        """Those of the opened ring of the first sample. The step from the last entry to the first is a typical one."""
        steps = np.diff(given)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise checks.OptionError(f"The coords of the periodic axis {self.mode} must be in order. Sort the data.")
        around = np.append(steps, np.median(steps))
        index = int(self.cut[0]) + np.arange(-self.margin, self.size + self.margin)
        return tuple(around[(index - 1) % self.size].cumsum().tolist())


def solve_rings(
    solve: Callable[[Observation, Any], Solution], modes: Sequence[int], data: Observation, request: Any
) -> Solution:
    """``solve`` with the rings along ``modes`` cut open."""
    if not modes:
        return solve(data, request)
    opening, inner = Opening.of(data, modes[0]), partial(solve_rings, solve, modes[1:])
    positions = list(data.layout.positions or [None] * len(data.layout.shape))
    if (own := positions[opening.mode]) is not None:
        if len(groups := grouped(opening.cut.tolist())) > 1:  # a batch shares its positions
            parts = ((rows, solve_rings(solve, modes, data.take(rows), request.take(rows))) for rows in groups.values())
            return gathered(parts)
        positions[opening.mode] = opening.positions(own)
    opened = data.mapped(opening.opened)
    layout = opened.layout._replace(positions=data.layout.positions and tuple(positions))
    start = None if request.start is None else opening.opened(request.start)
    solution = inner(opened._replace(layout=layout, openings=(*data.openings, opening)), request._replace(start=start))
    std = None if solution.std is None else opening.closed(solution.std)
    return replace(solution, value=opening.closed(solution.value), std=std)
