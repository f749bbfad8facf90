"""Pictures with a palette. They are read and filled in colour, and new pixels then take colours that they have."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchtc.io.document import Document

# With no more colours than this, they are taken for classes. A blend of two is then no sign of a third.
_CLASSES = 64
_BLOCK = 2**22


class Palette(NamedTuple):
    """A table of colours, N × 4 with alpha, and the index of each upright pixel."""

    colours: Any
    indices: Any


def in_palette(document: Document, *, held: bool) -> Document:
    """The document with every pixel in its palette; or without a palette, if the format or the values rule it out."""
    meta, values = dict(document.meta), document.values
    palette = meta.pop("palette", None)
    old = meta.get("frames") if palette is None else palette.colours[palette.indices, :3]
    # If only some channels of a pixel were missing, a colour of the palette would change the others.
    if not held or old is None or meta.get("partial pixels") or (values.shape, values.dtype) != (old.shape, old.dtype):
        return replace(document, meta=meta)
    alpha = meta.get("alpha", np.full(old.shape[:-1], 255, np.uint8))
    new = np.concatenate([np.asarray(values), alpha[..., None]], -1)
    if palette is None:  # each frame of a GIF has a palette of its own
        unchanged = (values == old).all(-1) & (alpha > 0)
        colours, indices = np.unique(
            _packed(np.concatenate([old, np.full_like(new[..., :1], 255)], -1)), return_inverse=True
        )
        colours = colours.view(np.uint8).reshape(-1, 4)
        indices = _snapped(new, Palette(colours, indices.reshape(alpha.shape)), unchanged, ~unchanged & (alpha > 0))
        return replace(document, values=colours[indices, :3])
    unchanged = (new == palette.colours[palette.indices]).all(-1)
    indices = _snapped(new, palette, unchanged, ~unchanged)
    meta |= {"alpha": palette.colours[indices, 3]} if "alpha" in meta else {}
    meta["palette"] = Palette(palette.colours, indices)
    return replace(document, values=palette.colours[indices, :3], meta=meta)


def _packed(pixels: Any) -> Any:
    return np.ascontiguousarray(pixels).view(np.uint32)[..., 0]


def _snapped(pixels: Any, palette: Palette, unchanged: Any, changed: Any) -> Any:
    """The indices, with the nearest fitting colour for each pixel that has changed."""
    colours, indices = palette.colours.astype(np.float32), palette.indices.copy()
    used = np.unique(indices[unchanged] if unchanged.any() else indices)
    wanted = pixels[changed].astype(np.float32)
    if not len(wanted):
        return indices
    lengths = (colours[used] ** 2).sum(1)
    parts = np.array_split(wanted, 1 + len(wanted) * len(used) // _BLOCK)
    chosen = np.concatenate([used[(lengths - 2 * part @ colours[used].T).argmin(1)] for part in parts])
    if len(used) <= _CLASSES:
        least = np.full(len(wanted), np.inf)
        for beside in _nearest_unchanged(indices, unchanged):
            own = beside[changed]
            distance = np.where(own < 0, np.inf, ((colours[own] - wanted) ** 2).sum(1))
            chosen, least = np.where(distance < least, own, chosen), np.minimum(distance, least)
    # If all new pixels are in the palette, they were painted so, and are no blends.
    order = np.argsort(table := _packed(palette.colours), kind="stable")
    same = order[np.searchsorted(table[order], _packed(pixels[changed])).clip(max=len(order) - 1)]
    exact = table[same] == _packed(pixels[changed])
    indices[changed] = same if exact.all() else chosen
    return indices


def _nearest_unchanged(indices: Any, unchanged: Any) -> Any:
    """For each direction along each axis, the index of the next pixel that is unchanged, or −1."""
    known = np.where(unchanged, indices.astype(np.int32), -1)
    for axis in range(known.ndim):
        places = np.arange(known.shape[axis], dtype=np.int32).reshape(-1, *[1] * (known.ndim - axis - 1))
        for own, back in ((known, ()), (np.flip(known, axis), axis)):
            yield np.flip(np.take_along_axis(own, np.maximum.accumulate(places * (own >= 0), axis), axis), back)
