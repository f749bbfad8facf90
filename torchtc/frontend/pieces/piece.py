"""Completing one piece of a larger array: a tile, or a chunk of a dask array."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtc.core.arrays import cast, keep_observed
from torchtc.core.bounds import clamped
from torchtc.core.solution import Solution, UnfilledWarning, entrywise
from torchtc.frontend.description import Description, Index
from torchtc.frontend.task import Task
from torchtc.models.preparation.rings import around
from torchtc.solvers.completer import left_missing

# How far a block at one end of a ring reaches into the other.
_ACROSS = 32


def solve_piece(
    task: Task, index: Index, solve: Callable[[Task], Solution], mean: Callable[[], float] | None, warning: str
) -> tuple[Solution, list[int]]:
    """The solution of a block of the task's data, and the number of gaps in each of its samples.

    A sample with nothing observed in the block gets the ``mean`` of the data if there is one, and otherwise stays
    missing. The ``warning`` has a ``{}`` for which of the two.
    """
    values, observed, known, place = _read(task, index, task.known.wraps)
    piece = replace(task.with_levels_of(index), values=values, mask=observed, known=known)
    inside = torch.ones_like(observed) if known.region is None else known.region.to(values.device)
    counts = (inside & ~observed)[place].sum([axis for axis, letter in enumerate(known.letters) if letter != "B"])
    # Each piece has its own choice and its own split into parts, and those do not join up.
    solution = replace(_solved(piece, inside, solve, mean, warning), model=None, parts=None)
    return entrywise(solution, lambda t: t[place] if t.ndim else t), counts.reshape(-1).tolist()


def _read(task: Task, index: Index, rings: Sequence[int]) -> tuple[Tensor, Tensor, Description, Index]:
    """A block's values, mask and description, and its place in them. One end of a ring gets some of the other."""
    if not rings:
        return *task.source.block(index), task.known.of_block(index, task.source), (slice(None),) * len(index)
    axis, size = rings[0], task.known.shape[rings[0]]
    start, stop, _ = index[axis].indices(size)
    reach = min(_ACROSS, size - (stop - start), (stop - start) // 3)
    before, after = reach * (start == 0), reach * (stop == size)
    runs = around(start - before, stop + after, size)
    parts = [_read(task, (*index[:axis], run, *index[axis + 1 :]), rings[1:]) for run in runs]
    if len(parts) == 1:
        return parts[0]
    values, masks, descriptions, places = zip(*parts, strict=True)
    joined = torch.cat(values, axis)
    region = None if descriptions[0].region is None else torch.cat([known.region for known in descriptions], axis)
    place = (*places[0][:axis], slice(before, before + stop - start), *places[0][axis + 1 :])
    return joined, torch.cat(masks, axis), replace(descriptions[0], shape=tuple(joined.shape), region=region), place


def _solved(
    piece: Task, inside: Tensor, solve: Callable[[Task], Solution], mean: Callable[[], float] | None, warning: str
) -> Solution:
    values, observed, known = piece.values, piece.mask, piece.known
    others = [axis for axis, letter in enumerate(known.letters) if letter != "B"]
    empty, gaps = ~(observed & inside).any(others, keepdim=True), inside & ~observed
    if not empty.any():
        with torch.no_grad():
            return solve(piece)

    mean = mean if known.amounts and known.columns is None and "V" not in known.letters else None
    if (gaps & empty).any():
        warnings.warn(warning.format("is filled with the mean" if mean else "stays missing"), UnfilledWarning, 2)
    # Such a sample is given to the model as a constant, which it hands back at once.
    constant = torch.tensor(mean() if mean else 0, dtype=torch.float64).expand(values.shape)
    constant = cast(clamped(constant, known.bounds, values.dtype) if known.bounds else constant, values.dtype)
    piece = replace(piece, values=keep_observed(~empty, values, constant.to(values.device)), mask=observed | empty)
    with torch.no_grad():
        solution = solve(piece if known.region is None else piece.knowing(region=inside | empty))
    left = empty & ~observed & ~(inside & bool(mean))
    solution = replace(solution, value=keep_observed(empty & observed, values, solution.value))
    if solution.std is not None:
        solution = replace(solution, std=solution.std.masked_fill(empty & ~observed, math.nan))
    if left.any():
        solution = left_missing(solution, values, left if solution.unfilled is None else left | solution.unfilled)
    return solution
