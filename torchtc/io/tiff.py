"""TIFF pictures and stacks of any depth, through tifffile. One with a place on the map goes to rasterio."""

import importlib.util
import logging
import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.frontend.labels.declared import Declared
from torchtc.io import geotiff, notes, tiff_pages
from torchtc.io.document import Document, Format, Reading, require, source_in
from torchtc.io.entries import Block, Entries, Precision
from torchtc.io.images import ORIENTATION, picture, picture_of, stored, turned
from torchtc.io.records import Content, GeoTiff, Palette, Picture, Tiff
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
        meta = Tiff(
            axes=axes,
            photometric=_RGB if page.photometric == _YCBCR else page.photometric,
            orientation=int(page.tags.valueof(ORIENTATION, 1)),
            cmyk=page.photometric == _CMYK,
            icc_profile=page.tags.valueof(_PROFILE),
            xmp=tiff_pages.tag_bytes(file, page.tags[_XMP]) if _XMP in page.tags else None,
            resolution=page.resolution,
            resolution_unit=page.resolutionunit,
            declared=_declared(page),
            imagej=file.imagej_metadata if file.is_imagej else None,
            is_ome=file.is_ome,
            has_other_pages=len(file.series) > len(parts),
            has_geographic_tags=mapped,
        )
        missing = meta.declared.missing(pixels)
        if page.photometric == _PALETTE and not file.is_imagej and not mapped:
            colours = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
            indices = pixels.view(np.uint8) if pixels.dtype == bool else pixels
            upright = turned(indices, meta.orientation) if axes == "YX" else indices
            palette = Palette(np.pad(colours, ((0, 0), (0, 1)), constant_values=255), upright)
            meta = replace(meta, palette=palette, axes=axes + "S", photometric=_RGB, index_type=pixels.dtype)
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
        values, "".join(letters) if len(set(letters)) == len(letters) else None, meta=replace(meta, stack=True)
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


def _record(document: Document) -> Tiff:
    """Its own, or one with what a picture of another format has."""
    own = picture_of(document)
    return own if isinstance(own, Tiff) else Tiff(**{field.name: getattr(own, field.name) for field in fields(Picture)})


def _palette(meta: Tiff) -> Palette | None:
    """That of a TIFF file has no alpha."""
    return meta.palette if meta.alpha is None else None


def _pixels(document: Document) -> Any:
    """The values with their axes as the file has them."""
    values, meta = document.values, _record(document)
    if palette := _palette(meta):
        indices = palette.indices.astype(meta.index_type)
        return indices if meta.stack else turned(indices, meta.orientation, back=True)
    if meta.stack or values.ndim not in (2, 3) or values.shape[2:] not in ((), (3,), (4,)):
        return values
    return stored(replace(document, values=np.asarray(values)))


def _series(file: Any) -> Any:
    parts = tiff_pages.main_series(file)
    return np.stack([part.asarray() for part in parts]) if len(parts) > 1 else parts[0].asarray()


def _write(path: Path, document: Document) -> None:
    if isinstance(document.meta, GeoTiff):
        with _unlogged(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # rasterio's remarks on the source; the check names what is lost
            geotiff.write(path, document, document.meta)
        return
    pixels, meta = _pixels(document), _record(document)
    source = None if document.is_companion else source_in(document, "TIFF")
    declared = meta.declared if source else Declared()
    if source and (declared.codes or np.ma.is_masked(pixels)):
        with _unlogged(), checks.optional("tifffile", "images").TiffFile(source) as file:
            old = _series(file)
        if (old.shape, old.dtype) == (pixels.shape, pixels.dtype):
            pixels = declared.decoded(declared.encoded(pixels, old))
    with _unlogged():
        if not (source and tiff_pages.rewrite(source, path, pixels)):
            _anew(path, np.asarray(pixels), meta, declared, document.notes)


def _anew(path: Path, pixels: Any, meta: Tiff, declared: Declared, notices: notes.Notes) -> None:
    palette = _palette(meta)
    colour = pixels.ndim > 2 and pixels.shape[-1] in (3, 4) and not palette
    axes = meta.axes.removesuffix("S") if palette else meta.axes
    usual = _CMYK if meta.cmyk else _RGB if colour else 1
    options: dict[str, Any] = {"photometric": usual if meta.photometric is None else meta.photometric}
    if "S" in axes or ((colour or meta.alpha is not None) and not meta.stack):
        options["planarconfig"] = "separate" if "SYX" in axes else "contig"
    if meta.alpha is not None and pixels.ndim == 3 and pixels.shape[:2] in (meta.alpha.shape, meta.alpha.T.shape):
        options["extrasamples"] = ["unassalpha"]
    if meta.imagej is not None:
        kept = {name: meta.imagej[name] for name in ("spacing", "unit", "finterval", "fps") if name in meta.imagej}
        options |= {"imagej": True, "metadata": kept | {"axes": axes}}
    elif meta.stack:
        options["metadata"] = {"axes": axes}
    if palette:
        colours = palette.colours[:, :3].T.astype(np.uint16) * 257
        options["photometric"] = _PALETTE
        options["colormap"] = np.pad(colours, ((0, 0), (0, 256**pixels.itemsize - colours.shape[1])))
    options |= {"resolution": meta.resolution, "resolutionunit": meta.resolution_unit, "iccprofile": meta.icc_profile}
    texts = {code: text.encode() for code, text in notes.fitted(notices, notes.TAGS).items()}
    tags: list[Any] = [(ORIENTATION, "H", 1, meta.orientation, False)]
    tags += [(_XMP, "B", len(meta.xmp), meta.xmp, True)] if meta.xmp else []
    tags += [(GDAL_NODATA, "s", 0, str(code), False) for code in declared.codes]
    tags += [(code, "s", 0, text, True) for code, text in texts.items() if code != _DESCRIPTION]
    options |= {"description": texts[_DESCRIPTION]} if _DESCRIPTION in texts and "imagej" not in options else {}
    checks.optional("tifffile", "images").imwrite(path, pixels, extratags=tags, **options)


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    if isinstance(document.meta, GeoTiff):
        with geotiff.entries(path, document, document.meta) as entries:
            yield entries
        return
    with _unlogged(), checks.optional("tifffile", "images").TiffFile(path) as file:
        found, declared = _series(file).squeeze(), _declared(tiff_pages.main_series(file)[0].keyframe)
    precision = Precision.of(declared, found.dtype) if declared.codes else Precision()
    yield Entries(
        _pixels(document).squeeze(), found.shape, lambda index: Block(declared.decoded(found[index])), precision
    )


def _parts(path: Path, document: Document) -> dict[str, Any]:
    is_map = isinstance(document.meta, GeoTiff)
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
        holds=(Content.ALPHA, Content.PALETTE, Content.PROFILE, Content.XMP, Content.NOTES),
        masks=True,
        sidecars=(".aux.xml",),
        derived=(".ovr", ".msk"),
        notes=_notes,
    )
]
