"""What a variable's attributes declare, by the CF conventions: codes for a gap, a valid range, and packing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

_CODES = ("_fillvalue", "missing_value", "fillvalue", "fill_value", "nodata", "nodatavals", "nodata_value")
# People round a code as large as this, such as float32's limit, when they write it down.
_HUGE, _ROUNDED = 1e20, 2e-3


def equals_code(values: Any, code: float) -> Any:
    """Where the values are a code for a gap, in their own precision: -9999.9 is another number as a double."""
    if values.dtype.kind != "f":
        return values == code
    with np.errstate(over="ignore", invalid="ignore"):
        if _HUGE <= abs(code) < math.inf:
            return np.abs(values.astype(float) / code - 1) <= _ROUNDED
        return (values == values.dtype.type(code)) | (values == np.float32(code))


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
        given = {str(name).lower(): _numbers(value, dtype) for name, value in attributes.items()}
        scale, offset = (float((given.get(n) or [d])[0]) for n, d in (("scale_factor", 1), ("add_offset", 0)))
        ends = [given.get("valid_min") or [-math.inf], given.get("valid_max") or [math.inf]]
        low, high = given["valid_range"] if len(given.get("valid_range", ())) == 2 else (ends[0][0], ends[1][0])
        # Against the conventions, many packed files give the range in unpacked units. Its type tells.
        if dtype.kind in "iu" and scale:
            low, high = (
                (end - offset) / scale if isinstance(end, float) and math.isfinite(end) else end for end in (low, high)
            )
        codes = tuple(code for name in _CODES for code in given.get(name, ()) if code == code)
        return Declared(codes, min(low, high), max(low, high), *((scale or 1.0, offset) if unpack else (1.0, 0.0)))

    @property
    def packed(self) -> bool:
        """Whether the values differ from the stored ones."""
        return (self.scale, self.offset) != (1, 0)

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
        missing = self.missing(stored)
        values = np.where(missing, np.nan, stored * np.float64(self.scale) + self.offset) if self.packed else stored
        return np.ma.MaskedArray(values, missing) if missing.any() else values

    def encoded(self, values: Any, stored: Any) -> Any:
        """``stored`` with those of ``values`` that differ. A new value stays in range, and never reads as a gap."""
        before, new = self.decoded(stored), np.ma.getdata(values)
        was, gaps = np.ma.getmaskarray(before) | (stored != stored), np.ma.getmaskarray(values) | (new != new)
        changed, whole = ~gaps & (new != np.ma.getdata(before)), stored.dtype.kind in "iu"
        fresh = (new[changed] - self.offset) / self.scale if self.packed else new[changed]
        if stored.dtype.kind in "iuf":
            limits: Any = np.iinfo(stored.dtype) if whole else np.finfo(stored.dtype)
            low, high = max(self.low, limits.min), min(self.high, limits.max)
            low, high = (math.ceil(low), math.floor(high)) if whole else (low, high)
            fresh = (fresh.round() if whole else fresh).clip(low, high).astype(stored.dtype)
            for _ in self.codes if self.packed or whole else ():
                hit = self.missing(fresh)
                fresh[hit] = np.where(fresh[hit] > (low + high) / 2, fresh[hit] - 1, fresh[hit] + 1)
        result = stored.copy()
        result[changed] = fresh
        if (gaps & ~was).any() and (self.codes or not whole):
            result[gaps & ~was] = self.codes[0] if self.codes else np.nan
        return result


def _numbers(value: Any, dtype: np.dtype[Any]) -> list[Any]:
    try:
        array = np.ravel(value)
        array = array if array.dtype.kind in "iuf" else array.astype(float)
    except (TypeError, ValueError):
        return []
    # NetCDF 3 has no unsigned types, so the attributes of an unsigned variable are signed.
    signed = dtype.kind == "u" and array.dtype.kind == "i" and array.itemsize == dtype.itemsize
    return list((array.astype(dtype) if signed else array).tolist())
