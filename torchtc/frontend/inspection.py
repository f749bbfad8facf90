"""A look at the data before the work: columns in different units, usable positions, and codes that are not readings."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc.catalogue import get_model
from torchtc.core.arrays import blocks
from torchtc.core.layout import UNLABELLED, Layout
from torchtc.core.observation import Observation
from torchtc.frontend.description import Source
from torchtc.functional.batch import has_concrete_values
from torchtc.models.gridded import Gridded
from torchtc.models.preparation.variables import variable_modes
from torchtc.solvers.completer import Completer

# Runs of nines, eights or sevens, the limits of 16 and 32 bits, and anything huge.
_CODE = re.compile(r"-?(9{2,}(\.9+|\.25|8)?|-8{3,}|-7{3,}|3276[678]|65535|214748364[78]|[\d.]+e\+[2-9]\d+)")
_MOST_CODES, _MOST_COLUMNS, _FEW_BANDS = 4, 512, 16


def settled_layout(x: Any, mask: Any, letters: str | None, *, scalable: bool) -> str | None:
    """The layout that labels suggest, with ``V`` on an axis whose slices are plainly in different units.

    That is judged on the first rows. Unless variables are ``scalable``, there is no ``V``.
    """
    if not scalable:
        return letters and letters.replace("V", "X")
    base = letters or "??"
    # A few bands may be different quantities. Many are a spectrum.
    open_ = [
        a for a, (c, n) in enumerate(zip(base, x.shape, strict=False)) if c == "X" or (c == "S" and n <= _FEW_BANDS)
    ]
    axes = [1] if base in ("??", "T?") else open_ * ("V" not in base)
    unreadable = hasattr(x, "dask") or (isinstance(x, Tensor) and not has_concrete_values(x))
    if len(x.shape) != len(base) or "B" in base or not axes or 0 in x.shape or unreadable:
        return letters
    values, observed = Source(x, mask, Layout.of(letters, x.shape).letters).block(next(blocks(x.shape)))
    if values.is_complex() or not (observed := observed & values.isfinite()).any():
        return letters
    (axis,) = variable_modes(Observation.of(values[None], observed[None]), axes)
    return letters if axis is None else f"{base[:axis]}V{base[axis + 1 :]}"


def layouts_with_variables(batch: Tensor, observed: Tensor, layout: Layout) -> list[str | None]:
    """For each sample that has variables along an axis that ``layout`` leaves open, the letters that say so."""
    if UNLABELLED not in layout.letters or not batch.numel() or batch.is_complex() or not has_concrete_values(batch):
        return []
    values = batch.detach() if batch.dtype == torch.float64 else batch.detach().float()
    observed = observed & values.isfinite()
    modes = variable_modes(Observation(values.where(observed, 0), observed, observed.to(values.dtype), layout))
    return [None if mode is None else layout.relabelled([mode], "V").letters for mode in modes]


def usable_coords(coords: dict[int, Any], letters: str | None, method: str | Completer) -> Any:
    """The positions that labels give, for the ordered axes. A model that cannot take them goes without, and says so."""
    coords = {
        axis: positions for axis, positions in coords.items() if (letters or "")[axis : axis + 1] not in tuple("XVB")
    }
    if coords and not (isinstance(method, str) and isinstance(get_model(method), Gridded)):
        warnings.warn(
            "The labels are unevenly spaced or out of order, but this method takes the entries as evenly spaced in "
            "the order given. The methods auto, smooth, autoregressive and kriging use their positions.",
            stacklevel=2,
        )
        return None
    return coords or None


def warn_of_codes(source: Source, remedy: str) -> None:
    """Name the observed values that look like a code for a gap and lie far from all others. ``remedy`` has a ``{}``."""
    shape, letters = tuple(source.x.shape), source.letters
    found: dict[str, None] = {}
    if source.x.dtype.kind not in "iuf" or source.x.dtype.itemsize == 1:
        return
    axis = letters.find("V") if "V" in letters else 1 if letters in ("??", "T?", "?C") else -1
    for index in blocks(shape):
        raw = np.asarray(source.x[index])
        if axis < 0 and not _like_codes(raw) and not np.isinf(raw).any():
            continue
        values, observed = (t.numpy() for t in source.block(index))
        if axis < 0 or shape[axis] > _MOST_COLUMNS:
            found |= dict.fromkeys(_codes(values[observed]))
        else:
            for column, seen in zip(np.moveaxis(values, axis, 0), np.moveaxis(observed, axis, 0), strict=True):
                found |= dict.fromkeys(_codes(column[seen]))
    for code in found:
        warnings.warn(
            f"The value {code} lies far from the others and looks like a code for a gap, but nothing declares it one. "
            f"If it marks gaps, {remedy.format(code)}.",
            stacklevel=2,
        )


def _like_codes(values: Any) -> dict[str, Any]:
    """Those of the two extremes that are spelled like a code."""
    ends = (np.fmin.reduce(values, None), np.fmax.reduce(values, None))
    texts = (np.format_float_positional(end, trim="-") if abs(float(end)) < 1e20 else f"{end:.3g}" for end in ends)
    return {text: end for text, end in zip(texts, ends, strict=True) if _CODE.fullmatch(text)}


def _codes(values: Any) -> Sequence[str]:
    codes: dict[str, float] = {}
    values = values[np.isfinite(values)] if values.dtype.kind == "f" else values
    while len(values) and len(codes) < _MOST_CODES:
        if not (ends := _like_codes(values)):
            break
        codes |= {text: float(end) for text, end in ends.items()}
        values = values[~np.isin(values, list(ends.values()))]
    if not codes or len(values) < 3:
        return []
    low, high = float(values.min()), float(values.max())
    return [
        text
        for text, code in codes.items()
        if code < 0 <= low or max(low - code, code - high) > max(high - low, abs(code) / 2)
    ]
