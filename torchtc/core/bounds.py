"""Bounds on a result: numbers, or arrays that broadcast against it."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.arrays import as_tensor
from torchtc.functional.batch import Scalar

Bounds = tuple[Scalar, Scalar]


def parse_bounds(value: Any) -> Bounds:
    """Check ``(low, high)``, where ``None`` and inf leave an end open."""
    pair = isinstance(value, tuple | list) and len(value) == 2
    if not pair or not any(isinstance(end, list | tuple) or getattr(end, "ndim", 0) for end in value):
        return checks.interval("bounds", value)
    try:
        low, high = (_end(end, infinity) for end, infinity in zip(value, (-math.inf, math.inf), strict=True))
        ordered = bool(((low <= high) & (low < math.inf) & (high > -math.inf)).all())
    except (TypeError, RuntimeError, ValueError):
        raise checks.OptionError("bounds must be a pair (low, high) of numbers, or of arrays that broadcast.") from None
    if not ordered:
        raise checks.OptionError("bounds must be (low, high) with low <= high everywhere. Use inf for an open end.")
    return low, high


def _end(end: Any, infinity: float) -> Tensor:
    if isinstance(end, list | tuple):
        end = [infinity if entry is None else entry for entry in end]
    return as_tensor(infinity if end is None else end).detach().cpu().double()


def beside(end: Scalar, x: Tensor) -> Tensor:
    """One end as a tensor that broadcasts to ``x``, on its device and in its precision."""
    if not isinstance(end, Tensor):
        return x.new_full((), end if abs(end) <= torch.finfo(x.dtype).max else math.copysign(math.inf, end))
    check_fit(end, x.shape)
    return end.to(x)


def check_fit(end: Tensor, shape: tuple[int, ...]) -> None:
    """Refuse an end that does not broadcast to ``shape``."""
    if end.ndim > len(shape) or any(n not in (1, size) for n, size in zip(end.shape[::-1], shape[::-1], strict=False)):
        raise checks.OptionError(
            f"bounds of shape {tuple(end.shape)} do not broadcast to the data. "
            f"Give one value for each of the {shape[-1]} entries of the last axis, or add axes of length 1."
        )


def clamped(value: Tensor, bounds: Bounds, dtype: torch.dtype) -> Tensor:
    """``value`` inside the bounds, so that it stays inside when it is cast to ``dtype``."""
    low, high = -_floor(-bounds[0], dtype), _floor(bounds[1], dtype)
    return value.clamp(beside(low, value), beside(high, value))


def _floor(bound: Scalar, dtype: torch.dtype) -> Scalar:
    """The largest number of ``dtype`` that does not exceed ``bound``."""
    if isinstance(bound, Tensor):
        if not dtype.is_floating_point:
            return bound.floor()
        near = bound.to(dtype)
        return torch.where(near > bound, near.nextafter(near.new_full((), -math.inf)), near).double()
    if bound == 0 or abs(bound) == math.inf:
        return bound
    spacing = 2.0 ** (math.frexp(bound)[1] - 1) * torch.finfo(dtype).eps if dtype.is_floating_point else 1.0
    return math.floor(bound / spacing) * spacing
