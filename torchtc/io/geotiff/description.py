"""What a map says about itself, in its own file or in those beside it."""

import re
from pathlib import Path
from typing import Any

from torchtc.io import tiff_pages
from torchtc.io.geotiff.reading import opened

# GDAL derives the tags of these domains from the file's structure and its path.
_DERIVED = ("IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "RPC")
_PROPERTIES = {
    "crs": "coordinate system",
    "transform": "transform",
    "gcps": "control points",
    "rpcs": "camera model",
    "colorinterp": "colours of the bands",
    "descriptions": "names of the bands",
    "scales": "scales",
    "offsets": "offsets",
    "units": "units",
}


def _property(file: Any, name: str) -> Any:
    """In a form that can be compared."""
    value = getattr(file, name)
    if name == "gcps":
        return [(point.row, point.col, point.x, point.y, point.z) for point in value[0]], value[1]
    return value.to_dict() if name == "rpcs" and value else value


def _tags(file: Any) -> dict[tuple[int, str | None, str], str]:
    """By band, domain and name. Statistics are of the old values, and do not count."""
    return {
        (band, domain, name): text
        for band in (0, *file.indexes)
        for domain in (None, *(own for own in file.tag_namespaces(band) if own not in _DERIVED and ":" not in own))
        for name, text in file.tags(band, ns=domain).items()
        if not name.startswith("STATISTICS_")
    }


def _palette(file: Any) -> Any:
    return file.colormap(1) if file.colorinterp[0].name == "palette" else None


def take_over(old: Any, new: Any) -> None:
    """Put into the copy of a file what the files beside that had said."""
    if _palette(old) != _palette(new):
        new.write_colormap(1, _palette(old))
    for name in _PROPERTIES:
        if _property(old, name) != _property(new, name):
            setattr(new, name, [unit or "" for unit in old.units] if name == "units" else getattr(old, name))
    for (band, domain, name), text in _tags(old).items() - _tags(new).items():
        new.update_tags(band, ns=domain, **{name: text})


def parts(path: Path) -> dict[str, Any]:
    """All that GDAL reads from a map besides its bands."""
    with opened(path) as file:
        found = {words: _property(file, name) for name, words in _PROPERTIES.items()}
        found |= {
            f"tag {name!r}{f' of band {band}' * bool(band)}": text for (band, _, name), text in _tags(file).items()
        }
        # The entry of the code for gaps is transparent.
        found |= {"palette": [colour[:3] for colour in (_palette(file) or {}).values()], "overviews": file.overviews(1)}
        if len(set(map(str, file.nodatavals))) == 1 and file.nodata is not None:
            found["nodata value"] = str(file.nodata)
    beside = path.with_name(f"{path.name}.aux.xml")
    named = beside.is_file() and re.search(rb"<CategoryNames|<GDALRasterAttributeTable", beside.read_bytes())
    found["names of the classes"] = bool(named) or path.with_name(f"{path.name}.vat.dbf").exists()
    return found | {"cloud-optimised layout": bool(tiff_pages.layout_notice(path))}
