"""Writing a map: its bands, and its gaps in whichever way the file marks them."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.frontend.labels.declared import equals_code, is_missing, unused_code
from torchtc.io import tiff_pages
from torchtc.io.document import Document
from torchtc.io.geotiff.description import take_over
from torchtc.io.geotiff.reading import bands_first, declared_by, missing_in, opened
from torchtc.io.records import GeoTiff


def write(path: Path, document: Document, record: GeoTiff) -> None:
    """Write a document that was read from a GeoTIFF."""
    rasterio, source = checks.optional("rasterio", "geo"), Path(str(document.source))
    bands, values = record.bands, bands_first(document.values, record)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), opened(source) as old:
        if values.shape != (len(bands), *old.shape):
            raise ValueError(f"the map has {len(bands)} bands of shape {old.shape}, which the result must keep")
        if document.is_companion:
            _write_companion(path, old, values)
            return
        stored, code, shown = _stored(old, bands, values)
        pixels = stored.transpose(1, 2, 0) if record.bands_last else stored
        # GDAL would add compressed tiles to the old ones, and would compress them with loss again.
        written = tiff_pages.rewrite(source, path, declared_by(old, code).decoded(pixels), first_page=True)
        with opened(path, "r+") as new:
            take_over(old, new)
            if str(new.nodata) != str(None if code is None else float(code)):
                new.nodata = code
            if not written:
                new.write(stored)
            if _has_mask_band(old):
                new.write_mask(shown)
            if old.overviews(1):
                resampling = rasterio.enums.Resampling["nearest" if document.meaning.categorical else "average"]
                new.build_overviews(old.overviews(1), resampling)
    tiff_pages.erase_old_data(source, path)
    if tiff_pages.layout_notice(source):
        _optimise_for_cloud(path)
    for beside in path.parent.glob("*.aux.xml"):  # it would not be moved with the file, so it must not count
        beside.unlink()


def _has_mask_band(file: Any) -> bool:
    return [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]


def _stored(old: Any, bands: list[int], values: Any) -> tuple[Any, Any, Any]:
    """All bands as they are to be stored, the code for their gaps, and the pixels that a mask is to show."""
    stored, new, alphas = old.read(), np.ma.getdata(values), set(old.indexes) - set(bands)
    rows, codes = [band - 1 for band in bands], [old.nodatavals[band - 1] for band in bands]
    planes = stored[rows]
    was_missing, differs = missing_in(old, bands, planes) | (planes != planes), new != planes
    had_code = np.stack(list(map(equals_code, planes, [math.nan if code is None else code for code in codes])))
    # In a plain array, a gap may have kept its code.
    gaps = is_missing(values) | (had_code & ~differs & (not np.ma.isMaskedArray(values)))
    changed, empty, was_empty = ~gaps & (was_missing | differs), gaps.all(0), was_missing.all(0)
    # A mask, an alpha band or a colour that stands for no data hides all bands of a pixel. Other gaps need a code.
    colour = [float(number) for number in old.tags().get("NODATA_VALUES", "").split()]
    hidden = empty if _has_mask_band(old) or alphas else empty & was_empty & bool(colour)
    needs_code = gaps & (had_code | ~hidden) & (planes == planes)
    code = _common_code(codes, planes, ~gaps & ~changed, needed=needs_code.any())
    for k, plane in enumerate(planes):
        avoided = colour[0] if colour and k == 0 and code is None else code
        plane[changed[k]] = declared_by(old, avoided).storable(new[k][changed[k]], plane.dtype)
        if code is not None:
            plane[needs_code[k] & ~equals_code(plane, code)] = code
    stored[rows] = planes
    for band in alphas:
        alpha = stored[band - 1]
        alpha[~empty & (alpha == 0)] = alpha.max() or 255
        alpha[empty & ~was_empty] = 0
    return stored, code, ~empty | ((old.read_masks(1) > 0) & was_empty) if _has_mask_band(old) else None


def _common_code(codes: list[float | None], planes: Any, readings: Any, *, needed: bool) -> float | None:
    """A GeoTIFF has one code for all its bands. Different ones have come from a file beside it."""
    given = [code for code in codes if code is not None]
    if len(set(map(str, codes))) == 1 and (given or not needed):
        return codes[0]
    code: float | None = unused_code(planes[readings], given)
    if code is None and needed:
        raise ValueError("its bands have gaps of their own, and use every number that could mark them")
    return code


def _write_companion(path: Path, old: Any, values: Any) -> None:
    profile = dict(old.profile, bigtiff="if_safer", count=len(values), dtype=values.dtype, nodata=None)
    profile |= {"photometric": "minisblack"} | ({"compress": "deflate"} if "compress" in profile else {})
    if old.transform.is_identity:  # which stands for none
        del profile["transform"]
    with opened(path, "w", **profile) as new:
        new.write(np.asarray(values))
        if old.gcps[0]:
            new.gcps = old.gcps


def _optimise_for_cloud(path: Path) -> None:
    """Put the overviews and the tiles in order again."""
    unordered = path.replace(path.with_name(f"unordered-{path.name}"))
    with opened(unordered) as file:
        options = {name: file.profile[name] for name in ("tiled", "blockxsize", "blockysize", "interleave")}
        structure = file.tags(1, ns="IMAGE_STRUCTURE") | file.tags(ns="IMAGE_STRUCTURE")
        options |= {name: structure[name] for name in ("PREDICTOR", "NBITS") if name in structure}
        options |= {"compress": file.profile.get("compress", "none"), "bigtiff": "if_safer", "copy_src_overviews": True}
        checks.optional("rasterio.shutil", "geo").copy(file, path, driver="GTiff", **options)
    unordered.unlink()
