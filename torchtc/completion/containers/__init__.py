"""Adapters between containers and arrays. They describe the data and put the result back, and compute nothing.

None of the containers' libraries is imported unless the data comes from it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchtc.completion.containers import frames, masked, named
from torchtc.completion.containers.pieces import Piece, Unpacked
from torchtc.core.solution import Solution, joined


def unpacked(x: Any, arguments: dict[str, Any]) -> Unpacked | None:
    """The arrays in a container, each with its own ``arguments``; ``None`` if ``x`` is a plain array."""
    for adapter in (frames, named, masked):
        if (found := adapter.unpack(x, arguments)) is not None:
            return found
    return None


def solved(container: Unpacked, solve: Callable[[Piece], Solution]) -> Solution:
    """Solve each piece, and put the results into the container. Each piece counts as a sample."""
    parts, pack = [solve(piece) for piece in container.pieces], container.pack
    first = parts[0]
    fields: dict[str, Any] = {"value": pack([part.value for part in parts], "value")}
    if any(part.unfilled is not None for part in parts):
        fields["unfilled"] = pack([p.value != p.value if p.unfilled is None else p.unfilled for p in parts], "flags")
    if first.calibration is not None:

        def interval(level: float) -> tuple[Any, Any]:
            low, high = zip(*(part.interval(level) for part in parts), strict=True)
            return pack(list(low), "floats"), pack(list(high), "floats")

        fields |= {
            "std": pack([part.std for part in parts], "floats"),
            "calibration": first.calibration._replace(packed=interval),
        }
    if len(parts) > 1:
        nothing = torch.zeros(0)
        first = joined(
            [replace(part, value=nothing, std=None, unfilled=None, model=None, details={}) for part in parts]
        )
    return replace(first, **fields)
