"""Axes whose two ends are neighbours, such as longitude.

A ring is cut open where it has the fewest gaps. If there are some even there, each end gets a copy of the other as a
margin. So any model can fill a gap that lies across the ends. Tiles and chunks get their margins in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, gathered, with_estimates, with_parts
from torchtc.functional.batch import add, grouped, whole_numbers
from torchtc.functional.unfolding import unfold
from torchtc.models.preparation.notes import Opening, noted, notes_on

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


def around(start: int, stop: int, size: int) -> list[slice]:
    """The runs of entries that make up ``start:stop`` of a ring. Beyond one end, they come from the other.

    Example:
        >>> around(-2, 5, 10)
        [slice(8, 10, None), slice(0, 5, None)]
    """
    turns = range(start // size * size, stop, size)
    return [slice(max(start - turn, 0), min(stop - turn, size)) for turn in turns]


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


def _opened_positions(opening: Opening, given: Sequence[float]) -> tuple[float, ...]:
    """Those of the opened ring of the first sample. The step from the last entry to the first is a typical one."""
    steps = np.diff(given)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise checks.OptionError(f"The coords of the periodic axis {opening.mode} must be in order. Sort the data.")
    around = np.append(steps, np.median(steps))
    index = int(opening.cut[0]) + np.arange(-opening.margin, opening.size + opening.margin)
    return tuple(around[(index - 1) % opening.size].cumsum().tolist())


def solve_rings(
    solve: Callable[[Observation, Any], Solution], modes: Sequence[int], data: Observation, request: Any
) -> Solution:
    """``solve`` with the rings along ``modes`` cut open."""
    if not modes:
        return solve(data, request)
    mode, positions = modes[0], list(data.layout.positions or [None] * len(data.layout.shape))
    cuts, coords = _cuts(data, mode), positions[mode]
    # A batch shares its shape and its positions.
    if len(groups := grouped((coords and cut, margin) for cut, margin in cuts)) > 1:
        return gathered(
            (rows, solve_rings(solve, modes, data.take(rows), request.take(rows))) for rows in groups.values()
        )
    opening = Opening(mode, data.layout.shape[mode], whole_numbers([cut for cut, _ in cuts], data.values), cuts[0][1])
    positions[mode] = coords and _opened_positions(opening, coords)
    opened = data.mapped(opening.opened)
    layout = opened.layout._replace(positions=data.layout.positions and tuple(positions))
    start = None if request.start is None else opening.opened(request.start)
    opened = noted(opened._replace(layout=layout), openings=(*notes_on(data).openings, opening))
    solution = solve_rings(solve, modes[1:], opened, request._replace(start=start))
    std = None if solution.std is None else opening.closed(solution.std)
    return replace(with_parts(with_estimates(solution, opening.closed), opening.closed), std=std)
