"""Completing one piece of a larger array: a tile, or a chunk of a dask array."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch

from torchtc.completion.description import Index
from torchtc.completion.task import Task
from torchtc.core.arrays import cast, keep_observed
from torchtc.core.bounds import clamped
from torchtc.core.solution import Solution, UnfilledWarning
from torchtc.solvers.completer import left_missing


def solve_piece(
    task: Task, index: Index, solve: Callable[[Task], Solution], mean: Callable[[], float] | None, warning: str
) -> tuple[Solution, list[int]]:
    """The solution of a block of the task's data, and the number of gaps in each of its samples.

    A sample with nothing observed in the block gets the ``mean`` of the data if there is one, and otherwise stays
    missing. The ``warning`` has a ``{}`` for which of the two.
    """
    (values, observed), known = task.source.block(index), task.known.of_block(index, task.source)
    inside = torch.ones_like(observed) if known.region is None else known.region.to(values.device)
    others = [axis for axis, letter in enumerate(known.letters) if letter != "B"]
    empty, gaps = ~(observed & inside).any(others, keepdim=True), inside & ~observed
    piece, counts = replace(task, values=values, mask=observed, known=known), gaps.sum(others).reshape(-1).tolist()
    if not empty.any():
        with torch.no_grad():
            return replace(solve(piece), model=None), counts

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
    solution = replace(solution, value=keep_observed(empty & observed, values, solution.value), model=None)
    if solution.std is not None:
        solution = replace(solution, std=solution.std.masked_fill(empty & ~observed, math.nan))
    if left.any():
        solution = left_missing(solution, values, left if solution.unfilled is None else left | solution.unfilled)
    return solution, counts
