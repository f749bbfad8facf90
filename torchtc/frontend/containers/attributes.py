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
from torchtc.frontend.labels.declared import Declared, declared_dtype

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
        dtype = declared_dtype(encoding, dtype if dtype.kind in "iuf" and array.dtype.kind in "iuf" else array.dtype)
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
    if not storage.codes.codes and (storage.saved.low, storage.saved.high) == (-np.inf, np.inf):
        return array.data
    dtype = float if storage.codes.codes and array.dtype.kind not in "fc" else array.dtype
    return _blockwise(partial(_with_gaps, storage), dtype, array.data)


def with_fills(array: Any, values: Any) -> Any:
    """A result in the array's type. What is left keeps its code, and no fill is lost when the array is saved."""
    storage = Storage.of(array)
    if storage.saved == Declared() and storage.dtype.kind == array.dtype.kind:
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
    codes, left, result = storage.codes, np.isnan(values), before.copy()
    changed = ~left & ((values != before) | codes.missing(before))
    fills = _savable(storage, values[changed].astype(float), before) if before.dtype.kind in "iuf" else values[changed]
    result[changed] = codes.storable(fills, before.dtype)
    if not codes.codes and before.dtype.kind in "fc":
        result[left] = np.nan
    return result


def _savable(storage: Storage, fills: Any, readings: Any) -> Any:
    """The fills, with those moved that would be saved as a gap or would wrap around."""
    _, _, saved, dtype = storage
    if storage.beyond(readings, (saved.low, saved.high)).any():
        saved = saved._replace(low=-np.inf, high=np.inf)
    if storage.beyond(readings, limits := saved.limits(dtype)).any():
        return fills
    if saved.packed and readings.dtype.kind == "f" and dtype.kind in "iu":
        # xarray packs in the array's own precision, which may be coarser than a step.
        largest = np.abs(saved.unpacked(np.array(limits, float))).max()
        margin = int(2 * np.finfo(readings.dtype).eps * largest / abs(saved.scale) + 0.5)
        limits = limits[0] + margin, limits[1] - margin
    exact, near = (fills - saved.offset) / saved.scale, _NEAR_CODE * (dtype.kind in "iu")
    moved = (exact < limits[0]) | (exact > limits[1]) | np.any([abs(exact - code) <= near for code in saved.codes], 0)
    return np.where(moved, saved.unpacked(saved._replace(low=limits[0], high=limits[1]).storable(fills, dtype)), fills)


def _blockwise(function: Callable[..., Any], dtype: Any, first: Any, *others: Any) -> Any:
    if not hasattr(first, "dask"):
        return function(np.asarray(first), *map(np.asarray, others))
    dask = sys.modules["dask.array"]
    others = tuple(dask.asarray(other).rechunk(first.chunks) for other in others)
    return dask.map_blocks(function, first, *others, meta=np.empty((0,) * first.ndim, dtype))
