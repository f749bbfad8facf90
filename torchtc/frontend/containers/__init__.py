"""Adapters between containers and arrays. They describe the data and put the result back, and compute nothing.

None of the containers' libraries is imported unless the data comes from it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtc.core.observation import data_dtype
from torchtc.core.solution import Solution, joined
from torchtc.frontend.containers import frames, masked, named
from torchtc.frontend.containers.pieces import Piece, Unpacked, is_a
from torchtc.frontend.task import Task


def unpacked(task: Task, *, in_floats: bool = False) -> Unpacked:
    """The arrays in the task's container, each as a task of its own. A plain array is its own container.

    With ``in_floats``, whole numbers become floats first, and so does the result.
    """
    x = _in_floats(task.values) if in_floats else task.values
    task = replace(task, values=x)
    sigma: Any = task.options.get("sigma")
    if is_a(sigma, "pandas", "Series") and is_a(x, "pandas", "DataFrame"):
        task = replace(task, options=task.options | {"sigma": sigma.reindex(x.columns).to_numpy()})
    for adapter in (frames, named, masked):
        if (found := adapter.unpack(x, task)) is not None:
            return found
    array = x if hasattr(x, "shape") and not hasattr(x, "to_numpy") else np.asarray(x)
    return Unpacked([Piece(replace(task, values=array))], None)


def _in_floats(x: Any) -> Any:
    if is_a(x, "xarray", "Dataset"):
        return x.assign({name: _in_floats(own) for name, own in x.data_vars.items()})
    if is_a(x, "pandas", "DataFrame"):
        return x.astype({name: float for name, dtype in x.dtypes.items() if dtype.kind in "iu"})
    if isinstance(x, torch.Tensor):
        return x if x.is_floating_point() or x.is_complex() else x.to(data_dtype(x))
    x = x if hasattr(x, "dtype") else np.asarray(x)
    return x.astype(np.float64 if x.dtype.itemsize > 2 else np.float32) if x.dtype.kind in "biu" else x


def packed(container: Unpacked, parts: list[Solution]) -> Solution:
    """The solutions of the pieces, put back into their container. Each piece counts as a sample."""
    if (pack := container.pack) is None:
        return parts[0]
    first = parts[0]
    fields: dict[str, Any] = {"value": pack([part.value for part in parts], "value")}
    if any(part.unfilled is not None for part in parts):
        fields["unfilled"] = pack([p.value != p.value if p.unfilled is None else p.unfilled for p in parts], "flags")
    if first.outliers is not None:
        fields["outliers"] = pack([part.outliers for part in parts], "outliers")
    with_names = [part.parts for part in parts if part.parts]
    fields["parts"] = None
    if len(with_names) == len(parts):
        fields["parts"] = {name: pack([of_piece[name] for of_piece in with_names], "floats") for name in with_names[0]}
    if first.calibration is not None:

        def interval(level: float) -> tuple[Any, Any]:
            low, high = zip(*(part.interval(level) for part in parts), strict=True)
            return pack(list(low), "floats"), pack(list(high), "floats")

        fields |= {
            "std": pack([part.std for part in parts], "floats"),
            "calibration": first.calibration._replace(packed=interval),
        }
    if len(parts) > 1:
        # Classes have no error.
        nothing, rated = torch.zeros(0), any(part.rmse is not None for part in parts)
        parts = [
            replace(part, rmse=part.residual * math.nan) if rated and part.rmse is None else part for part in parts
        ]
        without: dict[str, Any] = dict.fromkeys(("std", "unfilled", "outliers", "model", "calibration", "parts"))
        first = joined([replace(part, value=nothing, details={}, **without) for part in parts])
    return replace(first, **fields)
