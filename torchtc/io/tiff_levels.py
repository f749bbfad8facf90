"""The smaller copies of a TIFF file's picture, which are its levels and thumbnails: finding them, and their pixels."""

import re
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch.nn.functional import adaptive_avg_pool3d

_PALETTE = 3
# A page that is not marked as a copy is one if it has so many pixels, and the picture explains this much of it.
_FEWEST, _ALIKE = 64, 0.97
# A picture with no more values than this is taken for classes, which have no mean.
_CLASSES = 64


def copies(file: Any, main: list[Any]) -> list[tuple[Any, int]]:
    """Each page that is a smaller copy of one of the ``main`` pages, with the number of that one."""
    first, offsets = main[0].keyframe, {page.offset for page in main}
    below = enumerate(main) if first.subifds else ()
    found = [(own.aspage(), k) for k, page in below for own in page.aspage().pages or () if _smaller(own, first)]
    others = [page.aspage() for page in file.pages if page.offset and page.offset not in offsets]
    originals: list[Any] = []
    for _, alike in groupby(sorted(others, key=_area, reverse=True), _area):
        pages = [page for page in alike if not page.is_mask]
        for place, page in enumerate(pages):
            k = place * len(main) // len(pages)
            if _smaller(page, first) and _shows(page, main[k], originals):
                found.append((page, k))
            elif not page.is_reduced:
                originals.append(page)
    return found


def _area(page: Any) -> int:
    return int(page.keyframe.imagelength * page.keyframe.imagewidth)


def _smaller(page: Any, first: Any) -> bool:
    return not page.keyframe.is_mask and (page.keyframe.is_reduced or _area(page) < _area(first))


def _shows(page: Any, picture: Any, rivals: list[Any]) -> bool:
    """Whether a page is a copy of the picture, and not of another page. A slide's label is marked like a copy."""
    rivals, first = [own for own in rivals if _area(own) > _area(page)], picture.keyframe
    if page.is_reduced and not rivals:
        return not re.search(r"(?im)^(label|macro)\b", page.description)
    alike = (page.dtype, page.samplesperpixel) == (first.dtype, first.samplesperpixel)
    if not page.is_reduced and not (alike and _area(page) >= _FEWEST):
        return False
    likeness = _likeness(page, picture)
    return (page.is_reduced or likeness >= _ALIKE) and all(_likeness(page, own) <= likeness for own in rivals)


def _likeness(page: Any, picture: Any) -> float:
    """The share of a page's variance that the picture explains. In another type, it has a scale of its own."""
    small, large = (np.nan_to_num(_channels_last(own.asarray(), own).real).mean(-1) for own in (page, picture))
    if page.dtype != picture.keyframe.dtype:
        small, large = ((own - own.mean()) / (own.std() or 1) for own in (small, large))
    shrunk = (shrink(large[..., None], small.shape)[..., 0] for shrink in (_averaged, _picked))
    return float(1 - min(np.mean((own - small) ** 2) for own in shrunk) / small.var()) if small.var() else 0.0


def _channels_last(pixels: Any, page: Any) -> Any:
    """Depth × height × width × samples."""
    pixels = np.moveaxis(pixels.reshape(page.keyframe.shaped), 0, -1)
    return pixels.reshape(*pixels.shape[:3], -1)


def _picked(pixels: Any, size: tuple[int, ...]) -> Any:
    return pixels[np.ix_(*(np.arange(new) * old // new for new, old in zip(size, pixels.shape, strict=False)))]


def _averaged(pixels: Any, size: tuple[int, ...]) -> Any:
    planes = (torch.from_numpy(plane.astype(np.result_type(plane.dtype, "f4"))) for plane in np.moveaxis(pixels, -1, 0))
    return np.stack([adaptive_avg_pool3d(plane[None], size)[0].numpy() for plane in planes], -1)  # type: ignore[arg-type]


def shrunk(plane: Any, picture: Any, page: Any, *, gaps: bool) -> Any:
    """The pixels for ``page``, from a ``plane`` of the main ``picture``, which may have ``gaps``."""
    pixels, (separate, *size, joint) = _channels_last(plane, picture), page.shaped
    small = _picked(pixels, tuple(size))
    if not (gaps or pixels.dtype.kind in "bc" or picture.photometric == _PALETTE or len(np.unique(small)) <= _CLASSES):
        small = _averaged(pixels, tuple(size))
    if (page.dtype, page.samplesperpixel) != (picture.dtype, picture.samplesperpixel):  # a thumbnail, for the eye
        if picture.photometric == _PALETTE:
            small = picture.colormap.T[small[..., 0].astype(int)]
        small = np.nan_to_num(small.real.astype(float))
        small = (
            (small - small.min()) / (np.ptp(small) or 1) * (1 if page.dtype.kind == "f" else 2**page.bitspersample - 1)
        )
        small = small[..., np.arange(page.samplesperpixel) % small.shape[-1]]
    small = small.round() if small.dtype.kind == "f" and page.dtype.kind != "f" else small
    return np.moveaxis(small.reshape(*size, joint, separate), -1, 0).reshape(page.shape).astype(page.dtype)
