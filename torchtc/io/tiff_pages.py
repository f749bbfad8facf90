"""Putting other pixels into a copy of a TIFF file, so that its other pages and all its tags stay as they are."""

import io
import math
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks

# None, LZW, Deflate in its two codes, PackBits, LZMA and Zstandard.
_LOSSLESS = (1, 5, 8, 32946, 32773, 34925, 50000)
_RAW, _DEFLATE, _YCBCR = 1, 8, 6
_COMPRESSION, _PHOTOMETRIC = 259, 262


def main_series(file: Any) -> list[Any]:
    """The file's largest series. A stack that was written page by page comes as many of one shape."""
    largest = max(file.series, key=lambda series: math.prod(series.keyframe.shape))
    return [series for series in file.series if (series.shape, series.dtype) == (largest.shape, largest.dtype)]


def rewrite(source: Path, path: Path, pixels: Any) -> bool:
    """Write ``pixels`` in place of the main series. ``False``, with a warning of any loss, if they do not fit."""
    tifffile = checks.optional("tifffile", "images")
    shutil.copyfile(source, path)
    with tifffile.TiffFile(path, mode="r+b") as file:
        parts = main_series(file)
        first, pixels = parts[0].keyframe, pixels.astype(pixels.dtype.newbyteorder(file.byteorder), copy=False)
        alike = pixels.size == len(parts) * math.prod(parts[0].shape) and pixels.dtype.name == first.dtype.name
        alike &= pixels.squeeze().shape == tuple(size for size in (len(parts), *parts[0].shape) if size > 1)
        plain = first.bitspersample == 8 * pixels.itemsize and first.fillorder == 1 and not parts[0].is_multifile
        if not (alike and plain):
            if len(file.series) > len(parts) or file.is_ome:
                warnings.warn(
                    f"{path.name} is stored in another way than its source, and lacks its other pages and tags.",
                    stacklevel=2,
                )
            return False
        for series, own in zip(parts, pixels.reshape(len(parts), -1), strict=True):
            if series.dataoffset is not None:
                _put(file, series.dataoffset, own.tobytes())
                continue
            for page, plane in zip(series.pages, own.reshape(-1, *first.shape), strict=True):
                _rewrite_page(file, page.aspage(), plane)
    return True


def _rewrite_page(file: Any, page: Any, plane: Any) -> None:
    """New strips or tiles take the room of the old ones while it lasts, and then go to the end of the file."""
    compression = page.compression if page.compression in _LOSSLESS else _DEFLATE
    spans = sorted(zip(page.dataoffsets, page.databytecounts, strict=True))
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


def _encoded(file: Any, page: Any, plane: Any, compression: int) -> list[bytes]:
    tifffile, buffer = checks.optional("tifffile", "images"), io.BytesIO()
    options = {"tile": (page.tilelength, page.tilewidth)} if page.is_tiled else {"rowsperstrip": page.rowsperstrip}
    options |= {"planarconfig": page.planarconfig} if page.samplesperpixel > 1 else {}
    options |= {"compression": compression, "predictor": page.predictor} if compression != _RAW else {}
    tifffile.imwrite(buffer, np.ascontiguousarray(plane), byteorder=file.byteorder, photometric=1, **options)
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as fresh:
        spans = list(zip(fresh.pages[0].dataoffsets, fresh.pages[0].databytecounts, strict=True))
    content = buffer.getvalue()
    return [content[offset : offset + count] for offset, count in spans]


def _put(file: Any, offset: int, content: bytes) -> None:
    file.filehandle.seek(offset)
    file.filehandle.write(content)
