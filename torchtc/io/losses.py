"""What a document has besides its values, and the warning when a format cannot hold it."""

import warnings
from pathlib import Path

import numpy as np

from torchtc.io.document import Document, Format

#: Entries of a document's ``meta``. A format keeps those of its own files, and of others those that it ``holds``.
_CONTENTS = {
    "table": "labels",
    "workbook": "formulas and formatting",
    "cell comments": "comments on cells",
    "others": "other variables or sheets",
    "attributes": "attributes",
    "map": "place on the map",
    "image": "header and affine",
    "pages": "other pages",
    "ome": "OME metadata",
    "imagej": "ImageJ metadata",
    "alpha": "transparency",
    "palette": "palette",
    "segments": "application data",
    "icc_profile": "colour profile",
    "exif": "EXIF data",
    "xmp": "XMP data",
    "gamma": "gamma",
    "sound": "sound",
    "uneven": "uneven timing",
    "colours": "colour tags",
}


def warn_of_losses(path: Path, document: Document, target: Format) -> None:
    """Name whatever the document has that a file in the ``target`` format will lack."""
    if document.meta.get("companion") or document.format == target.name:
        return
    lost = []
    for key, words in _CONTENTS.items():
        own = document.meta.get(key)
        if key == "alpha" and own is not None:
            own = np.min(own) < (1 if own.dtype.kind == "f" else np.iinfo(own.dtype).max)
        elif key == "table" and own is not None:
            own = any(column.name for column in own.columns) or len(own.columns) > len(own.plan.values)
        lost += [words] if own is not None and (key == "image" or own) and key not in target.holds else []
    if np.ma.is_masked(document.values) and document.values.dtype.kind in "iub":
        lost.append("mark on the entries that are still missing")
    if lost:
        warnings.warn(
            f"{path.name} cannot hold the input's {', '.join(lost)}. Write the input's own format to keep all.",
            stacklevel=5,
        )
