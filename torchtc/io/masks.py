"""Masks as people make them: drawn in a file, painted on the data with a value or colour, or as transparency."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageColor

from torchtc.core.arrays import as_tensor, blocks
from torchtc.core.layout import Layout
from torchtc.core.masks import aligned
from torchtc.io.atomic import PathLike
from torchtc.io.blocks import OnDisk
from torchtc.io.document import MAX_BYTES, Document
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


class Observed(OnDisk):
    """A document's mask, worked out a block at a time."""

    def __init__(
        self,
        document: Document,
        path: Path | None = None,
        marker: list[float] | None = None,
        *,
        invert: bool = False,
        max_bytes: int = MAX_BYTES,
    ):
        self.values, self.shape = document.values, tuple(document.values.shape)
        self.dtype = np.dtype(bool)
        self.letters = document.layout or Layout.of(None, self.shape).letters
        self.drawn: Any = None
        self.invert, self.marker = invert, marker
        #: The axis along which every entry must match the marker, if the marker is a colour.
        self.axis = self._colour_axis(document)
        self.by_transparency = path is None and self.marker is None and document.transparent is not None
        if path is not None:
            self.drawn = self._read(path, max_bytes)
        elif self.by_transparency:
            self.drawn = self._fitted(~document.transparent)

    def __getitem__(self, index: Any) -> Any:
        values = np.asarray(self.values[index])
        observed = values == values
        if self.drawn is not None:
            observed &= (np.nan_to_num(self.drawn[index]) > 0) != self.invert
        if self.marker is not None:
            observed &= ~self._marked(index, values)
        return observed

    def share_missing(self) -> float:
        """The share of the entries that are missing."""
        return float(
            sum(np.count_nonzero(~self[index]) for index in blocks(self.shape)) / np.prod(self.shape, dtype=float)
        )

    def _marked(self, index: tuple[slice, ...], values: Any) -> Any:
        # In the data's own precision, where -9999.9 is another number than as a double.
        marker = np.array(self.marker, values.dtype if values.dtype.kind == "f" else np.float64)
        if self.axis is None:
            return values == marker[0]
        whole = self.values[(*index[: self.axis], slice(None), *index[self.axis + 1 :])]
        return (whole == marker.reshape(-1, *[1] * (len(index) - 1 - self.axis))).all(self.axis, keepdims=True)

    def _colour_axis(self, document: Document) -> int | None:
        if self.marker is None or (len(self.marker) == 1 and "C" not in (document.layout or "")):
            return None
        axes = [a for a, letter in enumerate(self.letters) if letter == "C" and len(self.marker) in (1, self.shape[a])]
        if not axes and len(set(self.marker)) > 1:
            raise ValueError(
                f"--missing-value has {len(self.marker)} channels, but data of shape {self.shape} does not."
            )
        return axes[-1] if axes else None

    def _read(self, path: Path, limit: int) -> Any:
        if isinstance(self.values, OnDisk) and path.suffix.lower() in (".npy", ".h5", ".hdf5"):
            mask = read(path, max_bytes=limit, lazy=True).values
            if tuple(mask.shape) == self.shape and mask.dtype.kind in "biu":
                return mask
        return self._fitted(read_mask(path, max_bytes=limit))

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
