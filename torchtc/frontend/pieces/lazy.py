"""Completing a dask array by overlapping chunks, when and where it is computed."""

import math
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchtc import checks
from torchtc.core.solution import Solution
from torchtc.frontend.inspection import warn_of_codes
from torchtc.frontend.pieces.piece import solve_piece
from torchtc.frontend.task import Task
from torchtc.frontend.whole import handed_back, solve_whole
from torchtc.models.preparation.rings import around

# How far a chunk looks into its neighbours, by the number of ordered axes.
_OVERLAP = {1: 256, 2: 24}
_LEAST_OVERLAP = 8
_EMPTY = "A chunk has no observed entries, so it {}. Use larger chunks."


def solve_lazily(task: Task) -> Solution:
    """A solution whose value is a dask array. Nothing has run yet, so its status is not known."""
    dask, x, letters = sys.modules["dask.array"], task.values, task.known.letters
    if task.options.get("uncertainty") or task.history or task.init is not None:
        raise checks.OptionError("A lazy array takes no uncertainty, history or init. Compute it first.")
    if task.outliers and "noise" in task.options:
        raise checks.OptionError("A lazy array takes outliers or noise, but not both. Compute it first.")
    name = getattr(task.model(), "name", "")  # which checks the options now
    ordered = [axis for axis, letter in enumerate(letters) if letter in "HWDTS?" and x.shape[axis] > 1]
    reach = max(_OVERLAP.get(len(ordered), _LEAST_OVERLAP), 1 + (task.known.max_gap or 0))
    # Colours and variables belong together, and a chunk must be as long as its overlap.
    chunks = {axis: -1 for axis, letter in enumerate(letters) if letter in "CV"}
    for axis in ordered:
        chunks[axis] = dask.overlap.ensure_minimum_chunksize(min(reach, x.shape[axis]), x.chunks[axis])
    x = x.rechunk(chunks | {axis: -1 for axis in task.known.periodic or () if axis not in task.known.wraps})
    joined = [axis for axis in task.known.wraps if axis in ordered and x.numblocks[axis] > 1]
    depth = {axis: reach * (axis in ordered and x.numblocks[axis] > 1) for axis in range(x.ndim)}
    mask, region = (
        dask.broadcast_to(
            dask.asarray(marked.numpy() if isinstance(marked, torch.Tensor) else marked), x.shape
        ).rechunk(x.chunks)
        for marked in (True if given is None else given for given in (task.source.mask, task.known.region))
    )
    starts = [np.maximum(np.cumsum([0, *sizes]) - depth[axis], 0).tolist() for axis, sizes in enumerate(x.chunks)]
    rings = tuple(axis for axis in task.known.periodic or () if axis not in joined) or None
    each = replace(task, values=None, mask=None, progress=False).knowing(region=None, periodic=rings)
    arrays, inside = [x, mask, region], [slice(None)] * x.ndim
    for axis in joined:
        arrays = [_with_margins(array, axis, reach) for array in arrays]
        inside[axis] = slice(reach, -reach)
    meta = np.empty((0,) * x.ndim, x.dtype)
    value = dask.map_overlap(partial(_chunk, each, starts), *arrays, depth=depth, boundary="none", meta=meta)
    value = value[tuple(inside)]
    # Only the value is computed, so the outliers are the readings that it changes.
    outliers = dask.ma.filled((value != x) & (x == x) & (mask != 0), False) if task.outliers else None
    return Solution(value, torch.tensor([False]), torch.tensor([0]), torch.tensor([math.nan]), name, outliers=outliers)


def _with_margins(x: Any, axis: int, margin: int) -> Any:
    """A ring with each end copied onto the chunk at the other."""
    runs = [x[(slice(None),) * axis + (run,)] for run in around(-margin, x.shape[axis] + margin, x.shape[axis])]
    first, *middle, last = x.chunks[axis]
    return sys.modules["dask.array"].concatenate(runs, axis).rechunk({axis: (first + margin, *middle, last + margin)})


def _chunk(task: Task, starts: list[list[int]], x: Any, mask: Any, region: Any, block_id: tuple[int, ...]) -> Any:
    """One chunk with its rim. The mean of all the data is not to be had here, so an empty one stays missing."""
    index = tuple(slice(firsts[i], firsts[i] + size) for firsts, i, size in zip(starts, block_id, x.shape, strict=True))
    known = replace(task.known.cut(index), shape=x.shape, region=None if region.all() else region)
    task = replace(task.with_levels_of(index), values=x, mask=mask, known=known)
    if known.amounts:
        warn_of_codes(task.source, "replace it by NaN or mask it")
    return handed_back(solve_piece(task, (slice(None),) * x.ndim, solve_whole, None, _EMPTY)[0], x).value
