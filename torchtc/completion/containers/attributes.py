"""What the attributes and the encoding of an xarray variable say about its gaps, and about the values that it can take.

Attributes outlive arithmetic. So a number in memory is a reading unless it is a code, and a range binds the fills only
if the readings keep to it.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchtc.core.arrays import in_dtype
from torchtc.labels.declared import Declared

# A fill is kept this many steps of the packing from a code, since it is rounded when it is saved.
_NEAR_CODE = 0.6


class Storage(NamedTuple):
    """The codes among an array's values, and how it will be saved: by what is declared, and in which type."""

    name: Any
    codes: Declared
    saved: Declared
    dtype: np.dtype[Any]

    @staticmethod
    def of(array: Any) -> "Storage":
        """xarray moves the attributes that it has applied into the encoding."""
        encoding = {name: value for name, value in array.encoding.items() if value is not None}
        dtype = np.dtype(encoding.get("dtype", array.dtype))
        dtype = dtype if dtype.kind in "iuf" else array.dtype
        if str(encoding.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
            dtype = np.dtype(f"u{dtype.itemsize}")
        unpacked = not {"scale_factor", "add_offset"}.isdisjoint(encoding)
        saved = Declared.of({**array.attrs, **encoding}, dtype, unpack=unpacked)
        return Storage(array.name, Declared(Declared.of(array.attrs, array.dtype).codes), saved, dtype)

    def beyond(self, values: Any, ends: tuple[float, float]) -> Any:
        """The readings outside a range of stored numbers, by more than rounding."""
        low, high = sorted(self.saved.unpacked(np.array(ends, float)))
        slack = abs(self.saved.scale) / 2 if self.dtype.kind in "iu" else 0
        return ((values < low - slack) | (values > high + slack)) & ~self.codes.missing(values)


def with_gaps(array: Any) -> Any:
    """The values, with NaN for the codes that their attributes declare."""
    storage = Storage.of(array)
    if array.dtype.kind not in "iuf" or (not storage.codes.codes and storage.saved[1:3] == Declared()[1:3]):
        return array.data
    dtype = float if storage.codes.codes and array.dtype.kind != "f" else array.dtype
    return _blockwise(partial(_with_gaps, storage), dtype, array.data)


def with_fills(array: Any, values: Any) -> Any:
    """A result in the array's type. What is left keeps its code, and no fill is lost when the array is saved."""
    storage = Storage.of(array)
    if array.dtype.kind not in "iuf" or (storage.saved == Declared() and storage.dtype.kind == array.dtype.kind):
        return values if values.dtype == array.dtype else in_dtype(values, array.dtype)
    return _blockwise(partial(_with_fills, storage), array.dtype, values, array.data)


def _with_gaps(storage: Storage, values: Any) -> Any:
    if (count := storage.beyond(values, (storage.saved.low, storage.saved.high)).sum()) > 0:
        warnings.warn(
            f"{count} values of {storage.name or 'the array'} lie outside the valid range in its attributes, and are "
            "taken as readings. If they are gaps, replace them by NaN; if the range is out of date, delete it.",
            stacklevel=2,
        )
    return np.where(storage.codes.missing(values), np.nan, values) if storage.codes.codes else values


def _with_fills(storage: Storage, values: Any, before: Any) -> Any:
    (_, codes, saved, dtype), left = storage, np.isnan(values)
    changed, result = ~left & ((values != before) | codes.missing(before)), before.copy()
    if storage.beyond(before, (saved.low, saved.high)).any():
        saved = saved._replace(low=-np.inf, high=np.inf)
    fills, (low, high) = values[changed].astype(float), saved.limits(dtype)
    if not storage.beyond(before, (low, high)).any():
        exact, near = (fills - saved.offset) / saved.scale, _NEAR_CODE * (dtype.kind in "iu")
        moved = (exact < low) | (exact > high) | np.any([np.abs(exact - code) <= near for code in saved.codes], 0)
        fills = np.where(moved, saved.unpacked(saved.storable(fills, dtype)), fills)
    result[changed] = codes.storable(fills, before.dtype)
    if not codes.codes and before.dtype.kind == "f":
        result[left] = np.nan
    return result


def _blockwise(function: Callable[..., Any], dtype: Any, first: Any, *others: Any) -> Any:
    if not hasattr(first, "dask"):
        return function(np.asarray(first), *map(np.asarray, others))
    dask = sys.modules["dask.array"]
    others = tuple(dask.asarray(other).rechunk(first.chunks) for other in others)
    return dask.map_blocks(function, first, *others, meta=np.empty((0,) * first.ndim, dtype))
