"""TIFF pictures and stacks of any depth, through tifffile. One with a place on the map goes to rasterio."""

import importlib.util
import logging
import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.frontend.labels.declared import Declared
from torchtc.io import geotiff, notes, tiff_pages
from torchtc.io.document import Document, Format, Reading, require, source_in
from torchtc.io.entries import Block, Entries, Precision
from torchtc.io.images import ORIENTATION, picture, stored, turned
from torchtc.io.palette import Palette
from torchtc.io.tiff_pages import GDAL_METADATA, GDAL_NODATA

_DESCRIPTION, _PROFILE, _XMP = 270, 34675, 700
# Tie points, a transform, geographic keys and nodata; and then GDAL's metadata too.
_PLACE = (33922, 34264, 34735, GDAL_NODATA)
_GEOGRAPHIC = (*_PLACE, GDAL_METADATA)
_LETTERS = {"Y": "H", "X": "W", "S": "C", "Z": "D", "T": "T", "I": "D", "Q": "D", "C": "S", "E": "S"}
_RGB, _PALETTE, _CMYK, _YCBCR = 2, 3, 5, 6
_TAG_SIZES = {3: 2, 8: 2, 4: 4, 9: 4, 11: 4, 5: 8, 10: 8, 12: 8, 16: 8}


def _read(path: Path, reading: Reading) -> Document:
    with _unlogged(), checks.optional("tifffile", "images").TiffFile(path) as file:
        _refuse_truncated(file)
        parts = tiff_pages.main_series(file)
        series, page = parts[0], parts[0].keyframe
        first = file.pages[0]
        mapped = any(code in first.tags for code in _GEOGRAPHIC) or any(
            path.with_name(n).exists() for n in (f"{path.name}.aux.xml", f"{path.name}.msk", f"{path.stem}.tfw")
        )
        # GDAL would turn inks into red, green and blue.
        if (
            mapped
            and _stands_alone(first, parts)
            and first.photometric != _CMYK
            and importlib.util.find_spec("rasterio")
        ):
            return geotiff.read(path, reading)
        reading.admit((len(parts), *series.shape), series.dtype.itemsize)
        pixels, axes = _series(file), "I" * (len(parts) > 1) + series.axes
        meta: dict[str, Any] = {"axes": axes, "photometric": _RGB if page.photometric == _YCBCR else page.photometric}
        meta |= {"icc_profile": page.tags[_PROFILE].value} if _PROFILE in page.tags else {}
        meta |= {"xmp": tiff_pages.tag_bytes(file, page.tags[_XMP])} if _XMP in page.tags else {}
        meta["resolution"] = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
        meta["imagej"], meta["ome"] = file.imagej_metadata if file.is_imagej else None, file.is_ome
        meta["orientation"], meta["cmyk"] = int(page.tags.valueof(ORIENTATION, 1)), page.photometric == _CMYK
        meta["pages"], meta["attributes"] = len(file.series) > len(parts), mapped
        meta["declared"] = _declared(page)
        missing = meta["declared"].missing(pixels)
        if page.photometric == _PALETTE and not file.is_imagej and not mapped:
            colours = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
            indices = pixels.view(np.uint8) if pixels.dtype == bool else pixels
            upright = turned(indices, meta["orientation"]) if axes == "YX" else indices
            meta["palette"] = Palette(np.pad(colours, ((0, 0), (0, 1)), constant_values=255), upright)
            meta |= {"axes": axes + "S", "photometric": _RGB, "index type": pixels.dtype}
            pixels, axes = colours[indices], axes + "S"
        has_alpha = tuple(page.extrasamples) in ((1,), (2,))
    if axes in ("YX", "YXS") and pixels.shape[2:] <= (4,) and not missing.any():
        return picture(pixels, has_alpha, meta)
    letters = [
        "S" if axis == "S" and size > 4 else "C" if axis in "CQ" and size <= 4 else _LETTERS.get(axis, "X")
        for axis, size in zip(axes, pixels.shape, strict=True)
    ]
    values = np.ma.MaskedArray(pixels, missing) if missing.any() else pixels
    return Document(
        values, "".join(letters) if len(set(letters)) == len(letters) else None, meta=meta | {"stack": True}
    )


def _stands_alone(first: Any, parts: list[Any]) -> bool:
    """Whether the first page is no slice of a stack. A page with another place or another code for gaps is none."""
    pages = [page for series in parts for page in series.pages]
    if len(pages) == 1 or (pages[0].shape != first.shape and not first.is_reduced):
        return True
    if not pages[-1].offset:  # it is implied, and has no tags
        return False
    ours, last = ([str(page.aspage().tags.valueof(code)) for code in _PLACE] for page in (first, pages[-1]))
    return ours != last and set(last) != {"None"}


def _declared(page: Any) -> Declared:
    return Declared.of({"nodata": page.tags.valueof(GDAL_NODATA, "nan")}, page.dtype)


def _refuse_truncated(file: Any) -> None:
    """tifffile hands over the pages and tags that it can reach, and only logs the rest."""
    pages, handle, form = list(file.pages), file.filehandle, file.tiff
    ends = [start + count for page in pages for start, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
    following = 0
    for page in (pages[0], pages[-1]) if pages[-1].offset else ():  # a page may be implied, with no tags of its own
        handle.seek(page.offset)
        (tags,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
        for _, kind, count, place in struct.iter_unpack(
            file.byteorder + ("HHQ8s" if file.is_bigtiff else "HHI4s"), handle.read(tags * form.tagsize)
        ):
            size = count * _TAG_SIZES.get(kind, 1)
            ends += [struct.unpack(form.offsetformat, place)[0] + size] if size > form.offsetsize else []
        (following,) = struct.unpack(form.offsetformat, handle.read(form.offsetsize))
    claimed = (file.imagej_metadata or {}).get("images", 0) if file.is_imagej else 0
    planes = sum(math.prod(series.shape) // math.prod(series.keyframe.shape) for series in file.series)
    if following or max(ends, default=0) > handle.size or planes < claimed:
        raise ValueError(f"it is truncated: it breaks off after {len(pages)} pages")
    if any(page is None for series in file.series for page in series.pages):
        raise ValueError("some of the pages that it lists are absent. If they lie in other files, put those beside it")


@contextmanager
def _unlogged() -> Iterator[None]:
    logger = logging.getLogger("tifffile")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def _is_map(document: Document) -> bool:
    return source_in(document, "TIFF") is not None and "map" in document.meta


def _is_indexed(meta: dict[str, Any]) -> bool:
    """The palette of a TIFF file has no alpha."""
    return "palette" in meta and "alpha" not in meta


def _pixels(document: Document) -> Any:
    """The values with their axes as the file has them."""
    values, meta = document.values, document.meta
    if _is_indexed(meta):
        indices = meta["palette"].indices.astype(meta.get("index type", np.uint8))
        return indices if meta.get("stack") else turned(indices, meta.get("orientation", 1), back=True)
    if meta.get("stack") or values.ndim not in (2, 3) or values.shape[2:] not in ((), (3,), (4,)):
        return values
    return stored(replace(document, values=np.asarray(values)))


def _series(file: Any) -> Any:
    parts = tiff_pages.main_series(file)
    return np.stack([part.asarray() for part in parts]) if len(parts) > 1 else parts[0].asarray()


def _write(path: Path, document: Document) -> None:
    if _is_map(document):
        with _unlogged(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # rasterio's remarks on the source; the check names what is lost
            geotiff.write(path, document)
        return
    pixels, meta = _pixels(document), document.meta
    source = None if meta.get("companion") else source_in(document, "TIFF")
    declared = meta["declared"] if source else Declared()
    if source and (declared.codes or np.ma.is_masked(pixels)):
        with _unlogged(), checks.optional("tifffile", "images").TiffFile(source) as file:
            old = _series(file)
        if (old.shape, old.dtype) == (pixels.shape, pixels.dtype):
            pixels = declared.decoded(declared.encoded(pixels, old))
    with _unlogged():
        if not (source and tiff_pages.rewrite(source, path, pixels)):
            _anew(path, np.asarray(pixels), meta, declared)


def _anew(path: Path, pixels: Any, meta: dict[str, Any], declared: Declared) -> None:
    colour = pixels.ndim > 2 and pixels.shape[-1] in (3, 4) and not _is_indexed(meta)
    if _is_indexed(meta):
        meta = meta | {"axes": meta.get("axes", "").removesuffix("S"), "photometric": _PALETTE}
    options: dict[str, Any] = {
        "photometric": _CMYK if meta.get("cmyk") else meta.get("photometric", _RGB if colour else 1)
    }
    if "S" in meta.get("axes", "") or colour or "alpha" in meta:
        options["planarconfig"] = "separate" if "SYX" in meta.get("axes", "") else "contig"
    if meta.get("stack") and "S" not in meta["axes"]:
        options.pop("planarconfig", None)
    if "alpha" in meta and pixels.ndim == 3 and pixels.shape[:2] in (meta["alpha"].shape, meta["alpha"].T.shape):
        options["extrasamples"] = ["unassalpha"]
    if meta.get("imagej") is not None:
        kept = {
            name: meta["imagej"][name] for name in ("spacing", "unit", "finterval", "fps") if name in meta["imagej"]
        }
        options |= {"imagej": True, "metadata": kept | {"axes": meta["axes"]}}
    elif meta.get("stack"):
        options["metadata"] = {"axes": meta["axes"]}
    if _is_indexed(meta):
        colours = meta["palette"].colours[:, :3].T.astype(np.uint16) * 257
        options["colormap"] = np.pad(colours, ((0, 0), (0, 256**pixels.itemsize - colours.shape[1])))
    texts = {code: text.encode() for code, text in notes.fitted(meta.get("notes", {}), notes.TAGS).items()}
    tags: list[Any] = [(ORIENTATION, "H", 1, meta.get("orientation", 1), False)]
    tags += [(_XMP, "B", len(meta["xmp"]), meta["xmp"], True)] if meta.get("xmp") else []
    tags += [(GDAL_NODATA, "s", 0, str(code), False) for code in declared.codes]
    tags += [(code, "s", 0, text, True) for code, text in texts.items() if code != _DESCRIPTION]
    options |= {"description": texts[_DESCRIPTION]} if _DESCRIPTION in texts and "imagej" not in options else {}
    checks.optional("tifffile", "images").imwrite(
        path, pixels, iccprofile=meta.get("icc_profile"), extratags=tags, **meta.get("resolution", {}), **options
    )


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    if _is_map(document):
        with geotiff.entries(path, document) as entries:
            yield entries
        return
    with _unlogged(), checks.optional("tifffile", "images").TiffFile(path) as file:
        found, declared = _series(file).squeeze(), _declared(tiff_pages.main_series(file)[0].keyframe)
    precision = Precision.of(declared, found.dtype) if declared.codes else Precision()
    yield Entries(
        _pixels(document).squeeze(), found.shape, lambda index: Block(declared.decoded(found[index])), precision
    )


def _parts(path: Path, document: Document) -> dict[str, Any]:
    is_map = "map" in document.meta
    with _unlogged():
        return tiff_pages.parts(path, Path(str(document.source)), is_map=is_map) | (
            geotiff.parts(path) if is_map else {}
        )


def _notes(path: Path) -> notes.Notes:
    """A description that a program wrote for itself, in JSON, XML or ImageJ's form, is none."""
    with _unlogged(), checks.optional("tifffile", "images").TiffFile(path) as file:
        tags = file.pages[0].tags
        found = [(name, tag.value) for name, code in notes.TAGS.items() for tag in tags.getall(code, [])]
    worded = [{name: text} for name, text in found if not str(text).startswith(("{", "<", "ImageJ=", "shape="))]
    return notes.merged(*(notes.of(**own) for own in worded))


def _check(document: Document, suffix: str) -> None:
    checks.optional("tifffile", "images")
    require(document, suffix, document.values.dtype.char not in "gG", "numbers of up to 64 bits")


FORMATS = [
    Format(
        "TIFF",
        (".tif", ".tiff"),
        rb"II[*+]\0|MM\0[*+]",
        _read,
        _write,
        _check,
        _entries,
        _parts,
        holds=("alpha", "palette", "icc_profile", "xmp", "notes"),
        masks=True,
        sidecars=(".aux.xml",),
        derived=(".ovr", ".msk"),
        notes=_notes,
    )
]
