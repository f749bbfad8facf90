"""Putting other pixels into a copy of a TIFF file, so that its other pages and all its tags stay as they are."""

import io
import math
import re
import shutil
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io import dead_space, thumbnails, tiff_levels
from torchtc.io.entries import checksum, fingerprint

# None, LZW, Deflate in its two codes, PackBits, LZMA and Zstandard.
_LOSSLESS = (1, 5, 8, 32946, 32773, 34925, 50000)
_RAW, _OLD_JPEG, _DEFLATE, _YCBCR, _DIFFERENCES = 1, 6, 8, 6, 2
_COMPRESSION, _PHOTOMETRIC, _FILL_ORDER, _SUBSAMPLING = 259, 262, 266, 530
GDAL_METADATA, GDAL_NODATA = 42112, 42113
_STATISTICS = r'[ \t]*<Item name="STATISTICS_[^>]*>[^<]*</Item>\s?'
# The least and the greatest sample, each in two types.
_EXTREMES = {280: np.fmin, 281: np.fmax, 340: np.fmin, 341: np.fmax}
# Where strips, tiles and further directories lie.
_OFFSETS = (273, 324, 330)
# These say how the pixels are stored, which the check of the pixels covers.
_STORAGE = re.compile(
    "(New)?SubfileType|Image(Width|Length)|BitsPerSample|Compression|PhotometricInterpretation|FillOrder|Strip.*|Tile.*"
    "|SamplesPerPixel|RowsPerStrip|PlanarConfiguration|Predictor|ExtraSamples|SampleFormat|JPEGTables|SubIFDs"
    "|YCbCrSubSampling|ReferenceBlackWhite|S?(Min|Max)SampleValue"
)
# Tags that may hold a copy of the picture, and what is left of each: XMP and Photoshop's resources. Its layers go.
_WITHOUT_COPIES = {700: thumbnails.from_xmp, 34377: thumbnails.from_photoshop}
_LAYERS, _NO_LAYERS = 37724, b"Adobe Photoshop Document Data Block\0"
# GDAL spells these anew, so they are compared as it reads them.
_GDAL_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, GDAL_METADATA, GDAL_NODATA)


def main_series(file: Any) -> list[Any]:
    """The file's largest series. A stack that was written page by page comes as many of one shape."""
    largest = max(file.series, key=lambda series: math.prod(series.keyframe.shape))
    return [series for series in file.series if (series.shape, series.dtype) == (largest.shape, largest.dtype)]


def rewrite(source: Path, path: Path, pixels: Any, *, first_page: bool = False) -> bool:
    """Copy a file with ``pixels`` in place of its main series, or of its first page. ``False`` if they do not fit."""
    shutil.copyfile(source, path)
    with checks.optional("tifffile", "images").TiffFile(path, mode="r+b") as file:
        parts = [file.pages[0]] if first_page else main_series(file)
        first, pixels = parts[0].keyframe, pixels.astype(pixels.dtype.newbyteorder(file.byteorder), copy=False)
        _drop_stale(file, first, pixels)
        alike = pixels.squeeze().shape == tuple(size for size in (len(parts), *parts[0].shape) if size > 1)
        if not (alike and _can_hold(first, pixels)) or (not first_page and parts[0].is_multifile):
            return False
        gaps = np.ma.is_masked(pixels) or bool((pixels != pixels).any())
        planes = np.ma.getdata(pixels).reshape(-1, *first.shape)
        for page, k in tiff_levels.copies(file, pages := _pages_of(parts)):
            if not np.array_equal(planes[k], pages[k].asarray()):
                _renew(file, page, planes[k], first, gaps=gaps)
        for part, own in zip(parts, np.ma.getdata(pixels).reshape(len(parts), -1), strict=True):
            if not first_page and part.dataoffset is not None and first.is_final:
                _put(file, part.dataoffset, own.tobytes())
                continue
            for page, plane in zip([part] if first_page else part.pages, own.reshape(-1, *first.shape), strict=True):
                _rewrite_page(file, page.aspage(), plane)
    return True


def _pages_of(parts: list[Any]) -> list[Any]:
    return [page for part in parts for page in (part.pages if hasattr(part, "levels") else [part])]


def _renew(file: Any, page: Any, plane: Any, picture: Any, *, gaps: bool) -> None:
    """Make a smaller copy anew. One in a form that cannot be written is wiped."""
    small = None if page.dtype is None else tiff_levels.shrunk(plane, picture, page, gaps=gaps)
    if small is not None and _can_hold(page, small):
        _rewrite_page(file, page, small.astype(small.dtype.newbyteorder(file.byteorder)))
        return
    for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
        _put(file, offset, bytes(count))


def erase_old_data(source: Path, path: Path) -> None:
    """GDAL adds a tile that grows to the end of a copy of ``source``, and leaves the old one where it was."""

    def spans(own: Path) -> list[dead_space.Span]:
        with checks.optional("tifffile", "images").TiffFile(own) as file:
            pages = [page.aspage() for page in file.pages]
            return [span for page in pages for span in zip(page.dataoffsets, page.databytecounts, strict=True)]

    dead_space.erase(source, path, spans(source), spans(path))


def tag_bytes(file: Any, tag: Any) -> bytes:
    """The XMP data or Photoshop's resources in a tag, without any thumbnail."""
    return _WITHOUT_COPIES[tag.code](_stored(file, tag))


def _stored(file: Any, tag: Any) -> bytes:
    file.filehandle.seek(tag.valueoffset)
    return bytes(file.filehandle.read(tag.valuebytecount))


def _can_hold(page: Any, pixels: Any) -> bool:
    if page.dtype is None or pixels.dtype.name != page.dtype.name or page.compression == _OLD_JPEG:
        return False
    if page.bitspersample == 8 * pixels.itemsize:
        return True
    packable = isinstance(page.bitspersample, int) and pixels.dtype.kind in "ub" and not page.is_tiled
    return packable and page.predictor == 1 and int(np.ma.getdata(pixels).max()) < 2**page.bitspersample


def layout_notice(path: Path) -> range:
    """Where a cloud-optimised GeoTIFF says in what order its data lies. Other files have no such notice."""
    with path.open("rb") as file:
        found = re.search(rb"GDAL_STRUCTURAL_METADATA_SIZE=(\d{6}) bytes\n", file.read(64))
    return range(found.start(), found.end() + int(found[1])) if found else range(0)


def _drop_stale(file: Any, page: Any, pixels: Any) -> None:
    """Take out what a file says about the old pixels. Programs work statistics out again when they need them."""
    notice = layout_notice(Path(file.filehandle.path))
    _put(file, notice.start, bytes(len(notice)))
    if (tag := page.tags.get(GDAL_METADATA)) is not None and re.search(_STATISTICS, tag.value):
        tag.overwrite(re.sub(_STATISTICS, "", tag.value).encode())
    for tag in (page.tags[code] for code in (*_WITHOUT_COPIES, _LAYERS) if code in page.tags):
        kept = _NO_LAYERS if tag.code == _LAYERS else tag_bytes(file, tag)
        if kept != _stored(file, tag):
            tag.overwrite(kept)  # which erases the old value
    for code, widened in _EXTREMES.items():
        if (tag := page.tags.get(code)) is not None and pixels.dtype.kind in "iuf":
            with suppress(struct.error, ValueError):  # the tag's type may be narrower than the pixels'
                ends = widened(np.ravel(tag.value), widened.reduce(np.ma.compressed(pixels)))
                tag.overwrite(ends.astype(np.asarray(tag.value).dtype).tolist())


def parts(path: Path, source: Path, *, is_map: bool) -> dict[str, Any]:
    """The tags of every page, and the data of all but the picture, a map's masks and the copies in ``source``."""
    tifffile, found = checks.optional("tifffile", "images"), {}
    with tifffile.TiffFile(source) as file:
        main = _pages_of([file.pages[0]] if is_map else main_series(file))
        renewed = {page.offset for page, _ in tiff_levels.copies(file, main) if page.is_reduced}
    with tifffile.TiffFile(path) as file:
        main_offsets = renewed | {page.offset for page in _pages_of([file.pages[0]] if is_map else main_series(file))}
        pages = [page.aspage() for page in file.pages if page.offset]
        if is_map:
            pages = pages[:1] + [page for page in pages[1:] if not (page.is_reduced or page.is_mask)]
        for number, page in enumerate(pages, 1):
            where, is_main = f" of page {number}" * (number > 1), page.offset in main_offsets
            for tag in page.tags:
                if not (is_main and (_STORAGE.fullmatch(tag.name) or (is_map and tag.code in _GDAL_TAGS))):
                    value = re.sub(_STATISTICS, "", tag.value) if tag.code == GDAL_METADATA else tag.value
                    value = tag_bytes(file, tag) if tag.code in _WITHOUT_COPIES else value
                    found[f"tag {tag.name}{where}"] = None if tag.code in _OFFSETS else fingerprint(value)
            if not is_main:
                segments = file.filehandle.read_segments(page.dataoffsets, page.databytecounts)
                found[f"page {number}"] = checksum(segment or b"" for segment, _ in segments)
    return dict(sorted(found.items(), key=lambda item: not item[0].startswith("page")))


def _rewrite_page(file: Any, page: Any, plane: Any) -> None:
    """New strips or tiles take the room of the old ones while it lasts, and then go to the end of the file."""
    compression = page.compression if page.compression in _LOSSLESS else _DEFLATE
    spans = sorted(span for span in zip(page.dataoffsets, page.databytecounts, strict=True) if span[1]) or [(0, 0)]
    together = sum(count + count % 2 for _, count in spans) >= spans[-1][0] + spans[-1][1] - spans[0][0]
    place, end = (spans[0][0], spans[-1][0] + spans[-1][1]) if together else (0, 0)
    for offset, count in spans:
        _put(file, offset, bytes(count))
    offsets, segments = [], _encoded(file, page, plane, compression)
    for segment in segments:
        fits = place + len(segment) <= end
        file.filehandle.seek(0, 2)
        offsets.append(place if fits else file.filehandle.tell())
        _put(file, offsets[-1], segment)
        place += len(segment) * fits
    for codes, values in (((324, 273), offsets), ((325, 279), [len(segment) for segment in segments])):
        page.tags[codes[not page.is_tiled]].overwrite(values, dtype="Q" if file.is_bigtiff else "I")
    if compression != page.compression:
        page.tags[_COMPRESSION].overwrite(compression)
        if page.photometric == _YCBCR:
            page.tags[_PHOTOMETRIC].overwrite(2)
    for code, plain in ((_FILL_ORDER, 1), (_SUBSAMPLING, (1, 1))):
        if page.tags.valueof(code, plain) != plain:
            page.tags[code].overwrite(plain)


def _encoded(file: Any, page: Any, plane: Any, compression: int) -> list[bytes]:
    tifffile, buffer = checks.optional("tifffile", "images"), io.BytesIO()
    options = {"tile": (page.tilelength, page.tilewidth)} if page.is_tiled else {"rowsperstrip": page.rowsperstrip}
    options |= {"planarconfig": page.planarconfig} if page.samplesperpixel > 1 else {}
    options |= {"compression": compression, "predictor": page.predictor} if compression != _RAW else {}
    if page.bitspersample != 8 * plane.itemsize:
        plane = _packed(plane, page)
        options |= {"planarconfig": page.planarconfig if plane.ndim > 2 else None}
    if page.predictor == _DIFFERENCES and plane.dtype.kind == "f":  # which are those of the bits
        plane = plane.view(plane.dtype.str.replace("f", "u"))
    tifffile.imwrite(buffer, np.ascontiguousarray(plane), byteorder=file.byteorder, photometric=1, **options)
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as fresh:
        spans = list(zip(fresh.pages[0].dataoffsets, fresh.pages[0].databytecounts, strict=True))
    content = buffer.getvalue()
    return [content[offset : offset + count] for offset, count in spans]


def _packed(plane: Any, page: Any) -> Any:
    """The bytes of each row of samples that do not take up whole bytes."""
    rows = plane.reshape(*plane.shape[: 1 + (page.planarconfig != 1 and page.samplesperpixel > 1)], -1)
    bits = (rows[..., None] >> np.arange(page.bitspersample, dtype=np.uint8)[::-1]).astype(np.uint8) & 1
    return np.packbits(bits.reshape(*rows.shape[:-1], -1), axis=-1)


def _put(file: Any, offset: int, content: bytes) -> None:
    file.filehandle.seek(offset)
    file.filehandle.write(content)
