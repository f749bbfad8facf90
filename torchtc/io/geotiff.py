"""GeoTIFF, through rasterio."""

from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io.document import Document, Reading
from torchtc.labels.declared import Declared, equals_code

_LOSSY = ("jpeg", "webp", "jxl")
# GDAL derives the tags of these domains from the file's structure.
_DERIVED = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "RPC")


def _opened(path: Path, mode: str = "r", **profile: Any) -> Any:
    return checks.optional("rasterio", "geo").open(path.absolute(), mode, **profile | {"driver": "GTiff"})


def read(path: Path, reading: Reading) -> Document:
    """The bands other than alpha, in the order in which the file stores them, masked where it declares no data."""
    with _opened(path) as file:
        reading.admit(
            (file.count, *file.shape), 8 if "complex" in file.dtypes[0] else np.dtype(file.dtypes[0]).itemsize
        )
        kinds = [kind.name for kind in file.colorinterp]
        bands = [band for band, kind in zip(file.indexes, kinds, strict=True) if kind != "alpha"]
        values = file.read(bands)
        missing = _missing(file, bands, values)
        if file.profile.get("compress") in _LOSSY:
            reading.notes.append("Its compression loses detail each time, so a result is written with Deflate.")
        last = file.profile.get("interleave") == "pixel"
        meta = {"map": bands, "bands last": last, "categorical": kinds[0] == "palette"}
    letter = "C" if len(bands) <= 4 else "S"
    values = np.ma.MaskedArray(values, missing) if missing.any() else values
    if len(bands) == 1:
        return Document(values[0], "HW", meta=meta)
    return (
        Document(values.transpose(1, 2, 0), "HW" + letter, meta=meta)
        if last
        else Document(values, letter + "HW", meta=meta)
    )


def _missing(file: Any, bands: list[int], values: Any) -> Any:
    """GDAL's mask follows one of a mask band, nodata and alpha. A file may have several."""
    missing = file.read_masks(bands) == 0
    for own, plane, band in zip(missing, values, bands, strict=True):
        own |= file.nodatavals[band - 1] is not None and equals_code(plane, file.nodatavals[band - 1])
    for band in set(file.indexes) - set(bands):
        missing |= file.read(band) == 0
    return missing


def write(path: Path, document: Document) -> None:
    """Write a document that :func:`read` gave, with all that its file said about it."""
    rasterio, bands, values = (
        checks.optional("rasterio", "geo"),
        document.meta["map"],
        np.ma.asanyarray(document.values),
    )
    values = values[None] if values.ndim == 2 else values.transpose(2, 0, 1) if document.meta["bands last"] else values
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), _opened(Path(str(document.source))) as old:
        if values.shape != (len(bands), *old.shape):
            raise ValueError(f"The map has {len(bands)} bands of shape {old.shape}, which the result must keep.")
        profile, structure = dict(old.profile, bigtiff="if_safer"), old.tags(ns="IMAGE_STRUCTURE")
        if old.transform.is_identity:  # which stands for none
            del profile["transform"]
        if profile.get("compress") in _LOSSY:
            profile |= {"compress": "deflate", "photometric": "rgb" if old.count in (3, 4) else "minisblack"}
        if document.meta.get("companion"):
            profile |= {"count": len(bands), "dtype": values.dtype, "nodata": None, "photometric": "minisblack"}
            with _opened(path, "w", **profile) as new:
                new.write(values.data)
            return
        profile |= {
            name.lower(): value
            for name in ("PREDICTOR", "NBITS")
            if (value := structure.get(name) or old.tags(1, ns="IMAGE_STRUCTURE").get(name))
        }
        with _opened(path, "w", **profile) as new:
            _copy_description(old, new)
            _write_bands(old, new, bands, values)
            if old.overviews(1):
                resampling = rasterio.enums.Resampling["nearest" if document.meta["categorical"] else "average"]
                new.build_overviews(old.overviews(1), resampling)


def _write_bands(old: Any, new: Any, bands: list[int], values: Any) -> None:
    gaps, stored = np.ma.getmaskarray(values) | (values.data != values.data), old.read(bands)
    was = _missing(old, bands, stored)
    for k, band in enumerate(bands):
        # A GeoTIFF holds one code for all its bands; others came from a file beside it.
        plane = Declared(() if old.nodata is None else (old.nodata,)).encoded(values[k], stored[k])
        other = old.nodata is not None and old.nodatavals[band - 1] not in (None, old.nodata)
        new.write(np.where(gaps[k], plane.dtype.type(old.nodata), plane) if other else plane, band)
    filled = (was & ~gaps).any(0)
    for band in set(old.indexes) - set(bands):
        alpha = old.read(band)
        new.write(np.where(filled & (alpha == 0), max(255, alpha.max()), alpha).astype(alpha.dtype), band)
    if [flag.name for flag in old.mask_flag_enums[0]] == ["per_dataset"]:
        new.write_mask((old.read_masks(1) > 0) | ~gaps.any(0))


def _copy_description(old: Any, new: Any) -> None:
    if old.colorinterp[0].name == "palette":
        new.write_colormap(1, old.colormap(1))
    for name in ("colorinterp", "descriptions", "scales", "offsets"):
        setattr(new, name, getattr(old, name))
    new.units = [unit or "" for unit in old.units]
    if old.gcps[0]:
        new.gcps = old.gcps
    if old.rpcs:
        new.rpcs = old.rpcs
    for band in (0, *old.indexes):
        for domain in (None, *(own for own in old.tag_namespaces(band) if own not in _DERIVED and ":" not in own)):
            new.update_tags(band, ns=domain, **old.tags(band, ns=domain))
