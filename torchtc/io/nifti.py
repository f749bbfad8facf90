"""NIfTI volumes, through nibabel."""

from pathlib import Path

import numpy as np

from torchtc import checks
from torchtc.core.arrays import in_dtype
from torchtc.io.document import Document, Format, Reading, require


def _read(path: Path, reading: Reading) -> Document:
    image = checks.optional("nibabel", "nifti").load(path, mmap=False)
    slope, intercept = float(image.dataobj.slope), float(image.dataobj.inter)
    scaled = (slope, intercept) != (1, 0)
    reading.admit(image.shape, 8 if scaled else image.get_data_dtype().itemsize)
    raw = np.asarray(image.dataobj.get_unscaled())
    sizes = [float(size) if size > 0 else 1.0 for size in image.header.get_zooms()[:3]]
    return Document(
        raw.astype(np.float64) * slope + intercept if scaled else raw,
        layout=("HWDT" + "X" * raw.ndim)[: raw.ndim],
        spacing=(*sizes, *[None] * (raw.ndim - len(sizes))),
        meta={"image": image, "scaling": (slope, intercept)},
    )


def _write(path: Path, document: Document) -> None:
    values = np.asarray(document.values)
    if "image" not in document.meta:
        checks.optional("nibabel", "nifti").Nifti1Image(values, np.eye(4), dtype=values.dtype).to_filename(path)
        return
    old, (slope, intercept) = document.meta["image"], document.meta["scaling"]
    if (slope, intercept) != (1, 0):
        dtype, values = old.get_data_dtype(), (values - intercept) / slope
        values = in_dtype(values, dtype) if dtype.kind == "f" or not np.isnan(values).any() else values
    # With no affine given, the header's own qform and sform stay as they are.
    image = type(old)(values, None, old.header, dtype=values.dtype)
    image.header.set_slope_inter(slope, intercept)
    image.to_filename(path)


def _check(document: Document, suffix: str) -> None:
    checks.optional("nibabel", "nifti")
    require(
        document,
        suffix,
        document.values.ndim <= 7 and document.values.dtype.name not in ("float16", "bool"),
        "up to 7 axes, and no float16 or bool",
    )


FORMATS = [Format("NIfTI", (".nii", ".nii.gz"), rb"\x1f\x8b|.{344}n[+i]1|.{4}n[+i]2", _read, _write, _check)]
