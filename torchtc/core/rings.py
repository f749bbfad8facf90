"""Axes whose two ends are neighbours, such as longitude.

A ring is cut open where it has the fewest gaps. If there are some even there, each end gets a copy of the other as a
margin. So any model can fill a gap that lies across the ends.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, gathered, with_estimates
from torchtc.functional.batch import add, grouped, whole_numbers
from torchtc.functional.unfolding import unfold

# A longer margin would let a model find held-out entries in their copies.
_MARGIN = 8
# Gaps up to this far from a cut count against it.
_NEAR = 16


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


def _cuts(data: Observation, mode: int) -> list[tuple[int, int]]:
    """For each sample, the place with the fewest gaps around it, and the margin that it needs.

    Among equals, the ring stays as it is, or else is cut as near as can be to the side opposite its ends.
    """
    gaps, size = unfold(data.gaps, mode).sum(2), data.layout.shape[mode]
    near = add((_NEAR - abs(shift)) * gaps.roll(shift, 1) for shift in range(1 - _NEAR, _NEAR))
    places = torch.arange(size, device=gaps.device)
    rank = (1 + (places - size // 2).abs()) * (places > 0)
    cuts = (near * (size + 1) + rank).argmin(1).tolist()
    return list(zip(cuts, ((near.amin(1) > 0) * min(_MARGIN, size // 2)).tolist(), strict=True))


class Opening(NamedTuple):
    """Where each sample's ring along a ``mode`` of this ``size`` is ``cut``, and the length of the margins."""

    mode: int
    size: int
    cut: Tensor
    margin: int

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
    mode, positions = modes[0], list(data.layout.positions or [None] * len(data.layout.shape))
    cuts, own = _cuts(data, mode), positions[mode]
    # A batch shares its shape and its positions.
    if len(groups := grouped((own and cut, margin) for cut, margin in cuts)) > 1:
        return gathered(
            (rows, solve_rings(solve, modes, data.take(rows), request.take(rows))) for rows in groups.values()
        )
    opening = Opening(mode, data.layout.shape[mode], whole_numbers([cut for cut, _ in cuts], data.values), cuts[0][1])
    positions[mode] = own and opening.positions(own)
    opened = data.mapped(opening.opened)
    layout = opened.layout._replace(positions=data.layout.positions and tuple(positions))
    start = None if request.start is None else opening.opened(request.start)
    opened = opened._replace(layout=layout, openings=(*data.openings, opening))
    solution = solve_rings(solve, modes[1:], opened, request._replace(start=start))
    std = None if solution.std is None else opening.closed(solution.std)
    return replace(with_estimates(solution, opening.closed), std=std)
