"""Masks as people make them: drawn in a file, painted on the data with a value or colour, or as transparency."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageColor

from torchtc.core.arrays import as_tensor
from torchtc.core.layout import Layout
from torchtc.core.masks import aligned, observed_entries
from torchtc.frontend.labels.declared import equals_code
from torchtc.io.atomic import PathLike
from torchtc.io.blocks import OnDisk
from torchtc.io.document import MAX_BYTES, Document
from torchtc.io.files import read
from torchtc.io.records import GeoTiff, NetCdf, Picture, Video


def read_mask(path: PathLike, *, max_bytes: float = MAX_BYTES) -> Any:
    """True where a mask file is white, or non-zero in an array.

    A picture may be coloured, anti-aliased or a JPEG: it is cut at half of white. Where it is transparent it
    counts as the opposite of what is drawn on it. A lossless picture whose channels each hold both black and
    white and nothing else, and differ, is a mask for each channel.
    """
    return mask_in(read(path, max_bytes=max_bytes))


def mask_in(document: Document) -> Any:
    """As :func:`read_mask`, for a document. What it declares missing is False."""
    values = np.ma.filled(document.values, 0)
    if isinstance(document.meta, GeoTiff | NetCdf):
        return np.nan_to_num(values) != 0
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
    alpha = document.meta.alpha if isinstance(document.meta, Picture) else None
    if alpha is not None:
        drawn = alpha > alpha.max() / 2
        if drawn.any() and white[drawn].all() == white[drawn].any():
            return drawn == white[drawn][0]
    return white


class Observed(OnDisk):
    """A document's mask, worked out a block at a time. Each of the ``markers`` is a number, or a colour's channels."""

    def __init__(
        self,
        document: Document,
        path: Path | None = None,
        markers: Sequence[list[float]] = (),
        *,
        invert: bool = False,
        max_bytes: int = MAX_BYTES,
    ):
        self.values, self.shape = document.values, tuple(document.values.shape)
        self.dtype = np.dtype(bool)
        self.letters = document.layout or Layout.of(None, self.shape).letters
        self.drawn: Any = None
        self.invert, self.turns = invert, document.meta.rotation if isinstance(document.meta, Video) else 0
        #: Each marker, with the axis along which every entry must match it if it is a colour.
        self.markers = [(marker, self._colour_axis(document, marker)) for marker in markers]
        self.by_transparency = path is None and not markers and document.transparent is not None
        if path is not None:
            self.drawn = self._read(path, max_bytes)
        elif self.by_transparency:
            self.drawn = self._fitted(~document.transparent)

    def __getitem__(self, index: Any) -> Any:
        block = np.asanyarray(self.values[index])
        observed = observed_entries(block, None, self.letters).numpy()
        if self.drawn is not None:
            observed &= (np.asarray(self.drawn[index]) > 0) != self.invert
        return observed & ~self.marked(self.values, index, np.asarray(block)) if self.markers else observed

    def marked(self, values: Any, index: Any, block: Any) -> Any:
        """Where ``block``, which is ``values[index]``, has one of the markers. It may need to broadcast."""
        marked = np.False_
        for marker, axis in self.markers:
            if axis is None:
                marked = marked | equals_code(block, marker[0])
            else:  # the block may lack some of the channels
                channels = np.moveaxis(np.asarray(values[(*index[:axis], slice(None), *index[axis + 1 :])]), axis, 0)
                codes = marker * (len(channels) // len(marker))
                marked = marked | np.expand_dims(np.all(list(map(equals_code, channels, codes)), 0), axis)
        return marked

    def _colour_axis(self, document: Document, marker: list[float]) -> int | None:
        # The bands of a map are measurements, each with gaps of its own.
        if len(marker) == 1 and (
            "C" not in (document.layout or "") or (isinstance(document.meta, GeoTiff) and self.values.itemsize > 1)
        ):
            return None
        axes = [a for a, letter in enumerate(self.letters) if letter == "C" and len(marker) in (1, self.shape[a])]
        if not axes and len(set(marker)) > 1:
            raise ValueError(
                f"--missing-value has {len(marker)} channels, but data of shape {self.shape} does not. "
                "For several codes, repeat the flag."
            )
        return axes[-1] if axes else None

    def _read(self, path: Path, limit: int) -> Any:
        if isinstance(self.values, OnDisk) and path.suffix.lower() in (".npy", ".h5", ".hdf5"):
            mask = read(path, max_bytes=limit, lazy=True).values
            if tuple(mask.shape) == self.shape and mask.dtype.kind in "biu":
                return mask
        mask = read_mask(path, max_bytes=limit)
        if self.turns % 2 and mask.shape == self.shape[2:0:-1] != self.shape[1:3]:  # drawn on a video as it is stored
            mask = np.rot90(mask, self.turns)
        return self._fitted(mask)

    def _fitted(self, mask: Any) -> Any:
        return np.broadcast_to(aligned(as_tensor(mask), self.shape, self.letters).numpy(), self.shape)


def parse_marker(text: str) -> list[float]:
    """A number, or the channels of a colour."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        try:
            return list(ImageColor.getrgb(text)[:3])
        except ValueError:
            raise ValueError(f"--missing-value must be a number or a colour such as 255,0,255, not {text!r}.") from None
