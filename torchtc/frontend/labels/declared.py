"""What a variable's attributes declare, by the CF conventions: codes for a gap, a valid range, and packing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchtc.core.arrays import in_dtype

# The conventions' names count only as they spell them. The other names have no set spelling.
_CF_CODES = ("_FillValue", "missing_value")
_OTHER_CODES = ("fillvalue", "fill_value", "nodata", "nodatavals", "nodata_value")
# People round a code as large as this, such as float32's limit, when they write it down.
HUGE_CODE, _ROUNDED = 1e20, 2e-3
# GDAL takes a float within a few roundings of a code for that code, so a new value stays this many away.
_ROUNDINGS = 8


def equals_code(values: Any, code: float) -> Any:
    """Where the values are a code for a gap, in their own precision: -9999.9 is another number as a double."""
    if values.dtype.kind != "f":
        return values == code
    with np.errstate(over="ignore", invalid="ignore"):
        if HUGE_CODE <= abs(code) < math.inf:
            return np.abs(values.astype(float) / code - 1) <= _ROUNDED
        return (values == values.dtype.type(code)) | (values == np.float32(code))


def is_missing(values: Any) -> Any:
    """True where an array is masked or NaN."""
    data = np.ma.getdata(values)
    return np.ma.getmaskarray(values) | np.isnan(data) if data.dtype.kind in "fc" else np.ma.getmaskarray(values)


def miscased_codes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that would declare a code if they had the conventions' capitals, under those names."""
    proper = {name.lower(): name for name in _CF_CODES}
    return {proper[name.lower()]: own for name, own in attributes.items() if proper.get(name.lower(), name) != name}


def declared_dtype(attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that stored numbers are read as. NetCDF 3 has no unsigned types, and an attribute stands in for them."""
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and dtype.kind == "i"
    return np.dtype(f"u{dtype.itemsize}") if unsigned else dtype


def unused_code(readings: Any, preferred: Iterable[float] = ()) -> Any:
    """A code for gaps that equals none of the readings, or ``None`` if they take up every number of their type."""
    if readings.dtype.kind not in "iu":
        return next(code for code in (*preferred, math.nan) if not equals_code(readings, code).any())
    limits, used = np.iinfo(readings.dtype), np.unique(readings)
    after_a_skip = used[:-1][np.diff(used) != 1][:1] + 1
    codes = (*preferred, limits.max, limits.min, *after_a_skip.tolist())
    return next((int(code) for code in codes if _fits(code, used.dtype) and code not in used), None)


class Declared(NamedTuple):
    """The codes and the range are those of the stored values, which are unpacked as ``stored * scale + offset``."""

    codes: tuple[Any, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0
    offset: float = 0.0

    @staticmethod
    def of(attributes: Mapping[str, Any], dtype: np.dtype[Any], *, unpack: bool = False) -> Declared:
        """Read the attributes of a variable that is stored as ``dtype``."""
        given = {str(name): numbers_in(value, dtype) for name, value in attributes.items()}
        scale, offset = (float((given.get(n) or [d])[0]) for n, d in (("scale_factor", 1), ("add_offset", 0)))
        ends = [given.get("valid_min") or [-math.inf], given.get("valid_max") or [math.inf]]
        low, high = given["valid_range"] if len(given.get("valid_range", ())) == 2 else (ends[0][0], ends[1][0])
        # Against the conventions, many packed files give the range in unpacked units. Its type tells.
        if dtype.kind in "iu" and scale:
            low, high = (
                (end - offset) / scale if isinstance(end, float) and math.isfinite(end) else end for end in (low, high)
            )
        names = [*_CF_CODES, *(name for name in given if name.lower() in _OTHER_CODES)]
        found = [code for name in names for code in given.get(name, ()) if code == code and _fits(code, dtype)]
        codes = tuple(dict.fromkeys(map(int, found) if dtype.kind in "iu" else found))
        return Declared(codes, min(low, high), max(low, high), *((scale or 1.0, offset) if unpack else (1.0, 0.0)))

    @property
    def packed(self) -> bool:
        """Whether the values differ from the stored ones."""
        return (self.scale, self.offset) != (1, 0)

    def limits(self, dtype: np.dtype[Any]) -> tuple[Any, Any]:
        """The least and the greatest stored value that is valid."""
        if dtype.kind not in "iu":
            return self.low, self.high
        return math.ceil(max(self.low, np.iinfo(dtype).min)), math.floor(min(self.high, np.iinfo(dtype).max))

    def unpacked(self, stored: Any) -> Any:
        """What stored numbers stand for."""
        return stored * np.float64(self.scale) + self.offset if self.packed else stored

    def missing(self, stored: Any) -> Any:
        """True where the stored values are declared missing."""
        missing = np.zeros(stored.shape, bool)
        for code in self.codes:
            missing |= equals_code(stored, code)
        if stored.dtype.kind in "iuf" and (self.low, self.high) != (-math.inf, math.inf):
            missing |= (stored < self.low) | (stored > self.high)
        return missing

    def decoded(self, stored: Any) -> Any:
        """The values, as a masked array if some are declared missing."""
        missing, values = self.missing(stored), self.unpacked(stored)
        if not missing.any():
            return values
        return np.ma.MaskedArray(np.where(missing, np.nan, values) if self.packed else values, missing)

    def storable(self, values: Any, dtype: np.dtype[Any]) -> Any:
        """The nearest stored numbers that do not read as gaps. A value on a code moves towards the others."""
        exact = (values - self.offset) / self.scale if self.packed else values
        if dtype.kind not in "iuf":
            return exact.astype(dtype)
        low, high = self.limits(dtype)
        stored = (exact if exact.dtype == dtype else in_dtype(exact.astype(float), dtype)).clip(low, high)
        for code in (*self.codes, *self.codes) if len(stored) else ():  # a step may lead onto another code
            if (hit := equals_code(stored, code)).any():
                upwards = code <= low or (code < high and np.nanmean(exact, dtype=float) >= code)
                stored[hit] = code + (1 if upwards else -1) * step_beside(code, dtype)
        return stored

    def encoded(self, values: Any, stored: Any) -> Any:
        """``stored`` with those of ``values`` that differ.

        In a masked array, every entry that is not masked is a value. In a plain one, a gap may keep its code.
        """
        before, new = self.decoded(stored), np.ma.getdata(values)
        was, gaps = is_missing(before), is_missing(values)
        changed = ~gaps & ((new != np.ma.getdata(before)) | (was & np.ma.isMaskedArray(values)))
        result = stored.copy()
        result[changed] = self.storable(new[changed], stored.dtype)
        if (gaps & ~was).any():
            limits = np.iinfo(stored.dtype) if stored.dtype.kind in "iu" else None
            invalid = (
                [end for end in (limits.min, limits.max) if not self.low <= end <= self.high] if limits else [np.nan]
            )
            if marks := [*self.codes, *invalid]:
                result[gaps & ~was] = marks[0]
        return result


def step_beside(code: float, dtype: np.dtype[Any]) -> float:
    """How far from a code the nearest value lies that no reader takes for it."""
    if dtype.kind != "f":
        return 1
    single = np.finfo(np.float32 if dtype.itemsize > 2 else dtype)
    share = 2 * _ROUNDED if abs(code) >= HUGE_CODE else _ROUNDINGS * float(single.eps)
    return max(share * abs(code), float(single.tiny))


def numbers_in(value: Any, dtype: np.dtype[Any]) -> list[Any]:
    """The numbers in an attribute of a variable that is stored as ``dtype``; none if it holds something else."""
    try:
        array = np.ravel(value).real
        array = array if array.dtype.kind in "iuf" else array.astype(float)
    except (TypeError, ValueError):
        return []
    # NetCDF 3 has no unsigned types, so the attributes of an unsigned variable are signed.
    signed = dtype.kind == "u" and array.dtype.kind == "i" and array.itemsize == dtype.itemsize
    return list((array.astype(dtype) if signed else array).tolist())


def _fits(code: float, dtype: np.dtype[Any]) -> bool:
    return dtype.kind not in "iu" or (np.iinfo(dtype).min <= code <= np.iinfo(dtype).max and code == int(code))
