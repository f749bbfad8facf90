"""Completing a dask array by overlapping chunks, when and where it is computed."""

import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torchtc.completion.description import Description, Source
from torchtc.core.solution import Solution, UnfilledWarning

# How far a chunk looks into its neighbours, by the number of ordered axes.
_OVERLAP = {1: 256, 2: 24}
_LEAST_OVERLAP = 8


def solve_lazily(source: Source, known: Description, solve: Callable[..., Solution], method: str) -> Solution:
    """A solution whose value is a dask array. Nothing has run yet, so its status is not known."""
    dask, x, letters = sys.modules["dask.array"], source.x, known.letters
    ordered = [axis for axis, letter in enumerate(letters) if letter in "HWDTS?" and x.shape[axis] > 1]
    reach = max(_OVERLAP.get(len(ordered), _LEAST_OVERLAP), 1 + (known.max_gap or 0))
    # Colours and variables belong together, and a chunk must be as long as its overlap.
    x = x.rechunk(
        {
            axis: -1
            for axis, letter in enumerate(letters)
            if letter in "CV" or (axis in ordered and x.shape[axis] <= reach)
        }
    )
    arrays = {"mask": source.mask, "region": known.region} | dict(
        zip(("low", "high"), known.bounds or (), strict=False)
    )
    for axis, positions in (known.coords or {}).items():
        arrays[str(axis)] = np.reshape(positions, (-1, *[1] * (x.ndim - 1 - axis)))
    arrays = {
        name: dask.broadcast_to(dask.asarray(own.numpy() if isinstance(own, torch.Tensor) else own), x.shape).rechunk(
            x.chunks
        )
        for name, own in arrays.items()
        if np.ndim(own)
    }
    depth = {axis: reach * (axis in ordered and x.numblocks[axis] > 1) for axis in range(x.ndim)}
    chunk = partial(
        _chunk,
        solve,
        list(arrays),
        None if {"low", "high"} <= set(arrays) else known.bounds,
        known.max_gap,
        known.categorical,
        known.period,
    )
    value = dask.map_overlap(
        chunk, x, *arrays.values(), depth=depth, boundary="none", meta=np.empty((0,) * x.ndim, x.dtype)
    )
    return Solution(value, torch.tensor([False]), torch.tensor([0]), torch.tensor([math.nan]), method)


def _chunk(
    solve: Callable[..., Solution],
    names: list[str],
    bounds: Any,
    max_gap: int | None,
    categorical: bool,
    period: float | None,
    x: Any,
    *arrays: Any,
) -> Any:
    own = dict(zip(names, arrays, strict=True))
    observed = (x == x) & ~np.ma.getmaskarray(x) & (own.get("mask", 1) != 0)
    if not (observed & (own.get("region", 1) != 0)).any():
        if np.any(own.get("region", 1)):
            warnings.warn(
                "A chunk has no observed entries, so it stays missing. Use larger chunks.",
                UnfilledWarning,
                stacklevel=1,
            )
        return np.where(observed, x, np.nan).astype(x.dtype) if x.dtype.kind == "f" else x
    if {"low", "high"} & set(own):
        bounds = tuple(own[name] if name in own else bounds[k] for k, name in enumerate(("low", "high")))
    coords = {
        int(name): np.moveaxis(array, int(name), -1)[(0,) * (x.ndim - 1)]
        for name, array in own.items()
        if name.isdigit()
    }
    told = {
        "bounds": bounds,
        "coords": coords or None,
        "max_gap": max_gap,
        "categorical": categorical,
        "period": period,
    }
    return solve(x, own.get("mask"), region=own.get("region"), **told).value
