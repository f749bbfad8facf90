"""TIFF pictures and stacks of any depth, through tifffile."""

from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io.document import Document, Format, Reading
from torchtc.io.images import ORIENTATION, picture, stored

_PROFILE = 34675
_LETTERS = {"Y": "H", "X": "W", "S": "C", "Z": "D", "T": "T", "I": "D", "Q": "D", "C": "S", "E": "S"}
_RGB, _PALETTE, _CMYK, _YCBCR = 2, 3, 5, 6


def _read(path: Path, reading: Reading) -> Document:
    with checks.optional("tifffile", "images").TiffFile(path) as file:
        series, page = file.series[0], file.pages[0]
        # A stack written page by page comes as many series of one shape.
        parts = [other for other in file.series if other.shape == series.shape and other.dtype == series.dtype]
        reading.admit((len(parts), *series.shape), series.dtype.itemsize)
        pixels, axes = series.asarray(), series.axes
        if len(parts) > 1:
            pixels, axes = np.stack([part.asarray() for part in parts]), "I" + axes
        meta: dict[str, Any] = {"axes": axes, "photometric": _RGB if page.photometric == _YCBCR else page.photometric}
        if _PROFILE in page.tags:
            meta["icc_profile"] = page.tags[_PROFILE].value
        meta["resolution"] = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
        meta["imagej"] = file.imagej_metadata if file.is_imagej else None
        meta["orientation"], meta["cmyk"] = int(page.tags.valueof(ORIENTATION, 1)), page.photometric == _CMYK
        if page.photometric == _PALETTE:
            colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
            pixels, axes = colours.astype(np.uint8)[pixels], axes + "S"
            meta |= {"axes": axes, "photometric": _RGB, "imagej": None}
        has_alpha = tuple(page.extrasamples) in ((1,), (2,))
    if axes in ("YX", "YXS") and pixels.shape[2:] <= (4,):
        return picture(pixels, has_alpha, meta)
    letters = [
        "S" if axis == "S" and size > 4 else "C" if axis in "CQ" and size <= 4 else _LETTERS.get(axis, "X")
        for axis, size in zip(axes, pixels.shape, strict=True)
    ]
    return Document(
        pixels, "".join(letters) if len(set(letters)) == len(letters) else None, meta=meta | {"stack": True}
    )


def _write(path: Path, document: Document) -> None:
    meta, values = document.meta, np.asarray(document.values)
    single = not meta.get("stack") and values.ndim in (2, 3) and values.shape[2:] in ((), (3,), (4,))
    pixels = stored(document) if single else values
    colour = pixels.ndim > 2 and pixels.shape[-1] in (3, 4)
    options: dict[str, Any] = {
        "photometric": _CMYK if meta.get("cmyk") else meta.get("photometric", _RGB if colour else 1)
    }
    if "S" in meta.get("axes", "") or colour or "alpha" in meta:
        options["planarconfig"] = "separate" if "SYX" in meta.get("axes", "") else "contig"
    if meta.get("stack") and "S" not in meta["axes"]:
        options.pop("planarconfig", None)
    if "alpha" in meta:
        options["extrasamples"] = ["unassalpha"]
    if meta.get("imagej") is not None:
        kept = {
            name: meta["imagej"][name] for name in ("spacing", "unit", "finterval", "fps") if name in meta["imagej"]
        }
        options |= {"imagej": True, "metadata": kept | {"axes": meta["axes"]}}
    elif meta.get("stack"):
        options["metadata"] = {"axes": meta["axes"]}
    tags = [(ORIENTATION, "H", 1, meta.get("orientation", 1), False)]
    checks.optional("tifffile", "images").imwrite(
        path, pixels, iccprofile=meta.get("icc_profile"), extratags=tags, **meta.get("resolution", {}), **options
    )


FORMATS = [
    Format(
        "TIFF",
        (".tif", ".tiff"),
        rb"II[*+]\0|MM\0[*+]",
        _read,
        _write,
        lambda *_: checks.optional("tifffile", "images"),
    )
]
