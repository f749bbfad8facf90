"""Masks as people draw and save them."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchtc.atomic import PathLike
from torchtc.io.document import MAX_BYTES
from torchtc.io.files import read


def read_mask(path: PathLike, *, max_bytes: int = MAX_BYTES) -> Any:
    """True where a mask file is white, or non-zero in an array.

    A picture may be coloured, anti-aliased or a JPEG: it is cut at half of white. Where it is transparent it
    counts as the opposite of what is drawn on it. A lossless picture whose channels each hold both black and
    white and nothing else, and differ, is a mask for each channel.
    """
    document = read(path, max_bytes=max_bytes)
    values = np.asarray(document.values)
    if document.layout not in ("HW", "HWC", "THW", "THWC"):
        return np.nan_to_num(values) > (127 if values.max() > 127 else 0.5)
    top = 1 if values.dtype.kind in "fb" or values.max() <= 1 else 255 if values.max() <= 255 else 65535
    if document.layout.endswith("C"):
        by_channel = values > top / 2
        pixels = tuple(range(values.ndim - 1))
        varied = (by_channel.any(pixels) & ~by_channel.all(pixels)).all()
        if varied and np.isin(values, (0, top)).all() and (by_channel != by_channel[..., :1]).any():
            return by_channel
        values = values[..., :3].mean(-1)
    white = values > top / 2
    alpha = document.meta.get("alpha")
    if alpha is not None:
        drawn = alpha > alpha.max() / 2
        if drawn.any() and white[drawn].all() == white[drawn].any():
            return drawn == white[drawn][0]
    return white
