"""What the command line's options and the file itself mark as missing."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageColor

from torchtc import checks, io
from torchtc.arrays import as_tensor, blocks
from torchtc.io.blocks import OnDisk
from torchtc.io.files import natural_order
from torchtc.layout import Layout
from torchtc.masking import aligned


class Observed(OnDisk):
    """A document's mask, worked out a block at a time."""

    def __init__(self, document: io.Document, source: Path, arguments: Namespace):
        self.values, self.shape = document.values, tuple(document.values.shape)
        self.dtype = np.dtype(bool)
        self.letters = document.layout or Layout.of(None, self.shape).letters
        self.drawn: Any = None
        self.invert = arguments.holes is not None
        self.marker = None if arguments.missing_value is None else _parse(arguments.missing_value)
        #: The axis along which every entry must match the marker, if the marker is a colour.
        self.axis = self._colour_axis(document)
        path = arguments.holes or arguments.mask
        self.by_transparency = path is None and self.marker is None and document.transparent is not None
        if path is not None:
            self.drawn = self._read(_mask_for(source, path), checks.byte_count("--max-size", arguments.max_size))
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

    def _colour_axis(self, document: io.Document) -> int | None:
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
            mask = io.read(path, max_bytes=limit, lazy=True).values
            if tuple(mask.shape) == self.shape and mask.dtype.kind in "biu":
                return mask
        return self._fitted(io.read_mask(path, max_bytes=limit))

    def _fitted(self, mask: Any) -> Any:
        return np.broadcast_to(aligned(as_tensor(mask), self.shape, self.letters).numpy(), self.shape)


def _parse(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        try:
            return list(ImageColor.getrgb(text)[:3])
        except ValueError:
            raise ValueError(f"--missing-value must be a number or a colour such as 255,0,255, not {text!r}.") from None


def _mask_for(source: Path, path: Path) -> Path:
    """The mask itself, or in a folder of masks the one named like ``source``. For frames, the whole folder."""
    if not path.is_dir() or source.is_dir():
        return path
    named = [mask for mask in natural_order(path.iterdir()) if mask.stem == source.stem]
    if not named:
        raise ValueError(f"{path} has no mask named {source.stem}.")
    return named[0]
