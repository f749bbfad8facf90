"""Conversion between tensors and whatever array a user has."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc.checks import OptionError
from torchtc.functional.batch import has_concrete_values, room_for

#: The most entries that scattered readings are spread out to. A solver needs some tens of numbers for each.
MOST_DENSE = 10**8


def as_tensor(array: Any, name: str = "The data") -> Tensor:
    """A tensor as it is; anything else through NumPy, whatever its byte order, strides or write flag."""
    if isinstance(array, Tensor):
        return array
    values = np.asarray(array)
    if values.dtype.kind not in "biufc":
        raise OptionError(f"{name} must be an array of numbers, but its dtype is {values.dtype}. Use NaN for gaps.")
    dtype = np.dtype(f"{values.dtype.kind}{min(values.itemsize, 16 if values.dtype.kind == 'c' else 8)}")
    return torch.from_numpy(np.array(values, dtype=dtype, order="C"))


def like(value: Tensor, original: Any) -> Any:
    """``value`` as the kind of array, and in the dtype, that ``original`` has."""
    if isinstance(original, Tensor):
        return value
    array = value.detach().cpu().numpy()
    if isinstance(original, np.ndarray):
        array = array.astype(original.dtype, copy=False)
    if isinstance(original, np.ma.MaskedArray):
        return np.ma.MaskedArray(array, mask=np.zeros(array.shape, bool), fill_value=original.fill_value)
    return array


def cast(value: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert to ``dtype``, rounding to whole numbers and clipping to its range as needed."""
    if value.dtype == dtype:
        return value
    if dtype.is_complex:
        return value.to(dtype)
    if dtype == torch.bool:
        return value > 0.5
    if dtype.is_floating_point:
        return value.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).to(dtype)
    # The largest 64-bit integers round upwards as floats, and would wrap around.
    high = torch.iinfo(dtype).max
    rounded = torch.round(value, out=room_for(value))
    return rounded.clamp_(float(torch.iinfo(dtype).min), float(high - (high >> 52))).to(dtype)


def in_dtype(values: Any, dtype: np.dtype[Any]) -> Any:
    """As :func:`cast`, for floats in a NumPy or a dask array."""
    if dtype.kind in "iu":
        high = np.iinfo(dtype).max
        values = values.round().clip(np.iinfo(dtype).min, high - (high >> 52))
    return values.astype(dtype)


def keep_observed(mask: Tensor, x: Tensor, value: Tensor) -> Tensor:
    """``x`` where observed, bit for bit, and ``value`` elsewhere."""
    if x.dtype == value.dtype == torch.uint8 and mask.shape == x.shape and has_concrete_values(x):
        # Bytes wrap around, so this is exact, and it is several times as fast as where().
        return (x - value).mul_(mask.view(torch.uint8)).add_(value)
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}.get(x.dtype)
    if signed is None:
        return torch.where(mask, x, value)
    return torch.where(mask, x.view(signed), value.view(signed)).view(x.dtype)  # where() lacks these types


def blocks(shape: Sequence[int], entries: int = 2**22, chunk: Sequence[int] = ()) -> Iterator[tuple[slice, ...]]:
    """Cut an array of ``shape`` into blocks of at most ``entries``, as long as possible along the last axes.

    If it is stored in chunks, a block consists of whole ones, and of one at least.
    """
    steps, chunk = [], chunk or [1] * len(shape)
    count = entries // math.prod(chunk)
    for size, side in zip(reversed(shape), reversed(chunk), strict=True):
        along = max(1, min(-(-size // side), count))
        steps.append(along * side)
        count //= along
    ranges = [[slice(i, i + step) for i in range(0, n, step)] for n, step in zip(shape, reversed(steps), strict=True)]
    return itertools.product(*ranges)


def refuse_dense(what: str, shape: Sequence[int], given: int, remedy: str) -> None:
    """Refuse to spread ``given`` entries over a far larger array, if that is beyond the limit."""
    entries = math.prod(map(int, shape))
    if entries > max(MOST_DENSE, 2 * given):
        raise ValueError(
            f"{what} would be {' x '.join(map(str, shape))}, or {entries:,} entries and {entries * 8 / 2**30:,.1f} GiB "
            f"in double precision, and the limit is {MOST_DENSE:,} entries. {remedy}."
        )
