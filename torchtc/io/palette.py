"""Pictures with a palette. They are read and filled in colour, and new pixels then take colours that they have."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchtc.io.document import Document
from torchtc.io.records import Gif, Palette, Picture

# With no more colours than this, they are taken for classes. A blend of two is then no sign of a third.
_CLASSES = 64
_BLOCK = 2**20


def in_palette(document: Document, *, held: bool) -> Document:
    """The document with every pixel in its palette; or without a palette, if the format or the values rule it out."""
    meta, values = document.meta, document.values
    # If only some channels of a pixel were missing, a colour of the palette would change the others.
    possible = held and not document.partial_pixels and values.dtype == np.uint8
    if isinstance(meta, Gif) and possible and values.shape == meta.frames.shape:
        # Each frame of a GIF has a palette of its own, and its transparent pixels have no colour.
        new, old, shown = _packed(values), _packed(meta.frames), True if meta.alpha is None else meta.alpha > 0
        colours = np.unique(old)
        indices = _snapped(new, colours, np.searchsorted(colours, old), (new == old) & shown, (new != old) & shown)
        return replace(document, values=_channels(colours)[:, :3][indices])
    if not isinstance(meta, Picture) or (palette := meta.palette) is None:
        return document
    if not possible or values.shape != (*palette.indices.shape, 3):
        return replace(document, meta=replace(meta, palette=None))
    new = _packed(values, 255 if meta.alpha is None else meta.alpha)
    colours = _packed(palette.colours[:, :3], palette.colours[:, 3])
    unchanged = new == colours[palette.indices]
    indices = _snapped(new, colours, palette.indices, unchanged, ~unchanged)
    alpha = None if meta.alpha is None else palette.colours[:, 3][indices]
    meta = replace(meta, alpha=alpha, palette=Palette(palette.colours, indices))
    return replace(document, values=palette.colours[:, :3][indices], meta=meta)


def _packed(pixels: Any, alpha: Any = 255) -> Any:
    """Each colour as one number."""
    channels = np.empty((*pixels.shape[:-1], 4), np.uint8)
    channels[..., :3], channels[..., 3] = pixels, alpha
    return channels.view(np.uint32)[..., 0]


def _channels(colours: Any) -> Any:
    return colours.view(np.uint8).reshape(-1, 4)


def _snapped(pixels: Any, colours: Any, indices: Any, unchanged: Any, changed: Any) -> Any:
    """The indices, with the nearest fitting colour for each pixel that has changed."""
    distinct, places = np.unique(pixels[changed], return_inverse=True)
    # If all new pixels are in the palette, they were painted so, and are no blends.
    painted = np.isin(distinct, colours).all()
    used = np.arange(len(colours)) if painted else np.unique(indices[unchanged] if unchanged.any() else indices)
    wanted, table = _channels(distinct).astype(np.float32), _channels(colours).astype(np.float32)
    lengths, doubled = (table[used] ** 2).sum(1), 2 * table[used].T
    parts = np.array_split(wanted, 1 + len(wanted) * len(used) // _BLOCK)
    chosen = np.concatenate([used[(lengths - part @ doubled).argmin(1)] for part in parts])[places]
    if len(used) <= _CLASSES and not painted:
        least, wanted = np.full(len(chosen), np.inf), wanted[places]
        for beside in _nearest_unchanged(indices, unchanged):
            own = beside[changed]
            distance = np.where(own < 0, np.inf, ((table[own] - wanted) ** 2).sum(1))
            chosen, least = np.where(distance < least, own, chosen), np.minimum(distance, least)
    indices = indices.copy()
    indices[changed] = chosen
    return indices


def _nearest_unchanged(indices: Any, unchanged: Any) -> Iterator[Any]:
    """For each direction along each axis, the index of the next pixel that is unchanged, or −1."""
    known = np.where(unchanged, indices.astype(np.int32), -1)
    for axis in range(known.ndim):
        places = np.arange(known.shape[axis], dtype=np.int32).reshape(-1, *[1] * (known.ndim - axis - 1))
        for own, back in ((known, ()), (np.flip(known, axis), axis)):
            yield np.flip(np.take_along_axis(own, np.maximum.accumulate(places * (own >= 0), axis), axis), back)
