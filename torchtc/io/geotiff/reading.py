"""The bands of a map, and where it has no data."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.frontend.labels.axes import closes
from torchtc.frontend.labels.declared import Declared, equals_code
from torchtc.frontend.labels.meaning import Meaning
from torchtc.io.document import Document, Reading
from torchtc.io.entries import Block, Entries, Precision
from torchtc.io.records import GeoTiff

_LOSSY = ("jpeg", "webp", "jxl")


def opened(path: Path, mode: str = "r", **profile: Any) -> Any:
    """Naming the driver keeps GDAL from taking a misnamed file for a list of other files."""
    return checks.optional("rasterio", "geo").open(path.absolute(), mode, **profile | {"driver": "GTiff"})


def read(path: Path, reading: Reading) -> Document:
    """The bands other than alpha, in the order in which the file stores them, masked where it declares no data."""
    with opened(path) as file:
        itemsize = 8 if "complex" in file.dtypes[0] else np.dtype(file.dtypes[0]).itemsize
        reading.admit((file.count, *file.shape), itemsize)
        bands = [band for band in file.indexes if not _is_alpha(file, band, reading)]
        values = file.read(bands)
        missing = missing_in(file, bands, values)
        if file.profile.get("compress") in _LOSSY:
            reading.notes.append("Its compression loses detail each time, so a result is written with Deflate.")
        last = file.profile.get("interleave") == "pixel"
        meaning = Meaning(categorical=file.colorinterp[0].name == "palette")
        step = abs(file.transform.a)
        if file.crs and file.crs.is_geographic and closes(step * (file.width - 1), step):
            meaning = meaning._replace(periodic=(1 if last or len(bands) == 1 else 2,))
    letter = "C" if len(bands) <= 4 else "S"
    values = np.ma.MaskedArray(values, missing) if missing.any() else values
    if len(bands) == 1:
        values, layout = values[0], "HW"
    else:
        values, layout = (values.transpose(1, 2, 0), "HW" + letter) if last else (values, letter + "HW")
    return Document(values, layout, meta=GeoTiff(bands=bands, bands_last=last), meaning=meaning)


def _is_alpha(file: Any, band: int, reading: Reading) -> bool:
    """GDAL calls the fourth of four byte bands alpha unless it is told otherwise, and lets nodata overrule that."""
    if file.colorinterp[band - 1].name != "alpha":
        return False
    plane = file.read(band)
    shown = plane[(plane != 0) & (file.read_masks(1) > 0)]
    # Most of what an alpha band shows is fully opaque.
    if not len(shown) or (shown.max() in (1, 255, 32767, 65535) and 2 * np.sum(shown == shown.max()) >= len(shown)):
        return True
    if file.nodata is None:
        reading.notes.append(
            f"Its band {band} is marked as alpha, so it is not filled, and its zeros are gaps. If it is data, "
            f"mark it so, as with gdal_edit -colorinterp_{band} undefined."
        )
    return file.nodata is None


def missing_in(file: Any, bands: list[int], values: Any, window: Any = None) -> Any:
    """GDAL's mask follows one of a mask band, nodata and alpha. A file may have several."""
    missing = file.read_masks(bands, window=window) == 0
    for own, plane, band in zip(missing, values, bands, strict=True):
        own |= file.nodatavals[band - 1] is not None and equals_code(plane, file.nodatavals[band - 1])
    for band in set(file.indexes) - set(bands):
        missing |= file.read(band, window=window) == 0
    return missing


def bands_first(values: Any, record: GeoTiff) -> Any:
    """The values as bands × H × W."""
    return values[None] if values.ndim == 2 else values.transpose(2, 0, 1) if record.bands_last else values


def declared_by(file: Any, code: float | None) -> Declared:
    """The code for gaps, and the range of a band that has fewer bits than its type."""
    bits = int(file.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 0)) if file.dtypes[0].startswith("uint") else 0
    dtype = np.dtype(np.complex64 if file.dtypes[0] == "complex_int16" else file.dtypes[0])
    return Declared.of({"nodata": code} | ({"valid_max": 2**bits - 1} if bits else {}), dtype)


@contextmanager
def entries(path: Path, document: Document, record: GeoTiff) -> Iterator[Entries]:
    """The bands, a few strips or tiles at a time."""
    wanted = bands_first(document.values, record)
    with opened(path) as file:
        bands = list(file.indexes) if document.is_companion else record.bands

        def block(index: tuple[slice, ...]) -> Block:
            window = checks.optional("rasterio.windows", "geo").Window.from_slices(*index[1:], *file.shape)
            window = window.crop(*file.shape)
            values = file.read(bands, window=window)
            return Block(np.ma.MaskedArray(values, missing_in(file, bands, values, window)))

        half = file.dtypes[0] == "float32" and "NBITS" in file.tags(1, ns="IMAGE_STRUCTURE")
        dtype = np.dtype(np.float16 if half else wanted.dtype if "complex" in file.dtypes[0] else file.dtypes[0])
        precision = Precision.of(declared_by(file, file.nodata), dtype)
        precision = (
            precision._replace(step=1) if "NODATA_VALUES" in file.tags() or "_int" in file.dtypes[0] else precision
        )
        yield Entries(wanted, (len(bands), *file.shape), block, precision, (len(bands), *file.block_shapes[0]))
