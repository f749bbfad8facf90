"""Adapters between containers and arrays. They describe the data and put the result back, and compute nothing.

None of the containers' libraries is imported unless the data comes from it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtc.core.solution import Solution, joined
from torchtc.frontend.containers import frames, masked, named
from torchtc.frontend.containers.pieces import Piece, Unpacked
from torchtc.frontend.task import Task


def unpacked(task: Task) -> Unpacked:
    """The arrays in the task's container, each as a task of its own. A plain array is its own container."""
    x = task.values
    for adapter in (frames, named, masked):
        if (found := adapter.unpack(x, task)) is not None:
            return found
    array = x if hasattr(x, "shape") and not hasattr(x, "to_numpy") else np.asarray(x)
    return Unpacked([Piece(replace(task, values=array))], None)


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
