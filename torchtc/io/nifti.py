"""NIfTI volumes, through nibabel."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.frontend.labels.declared import Declared
from torchtc.frontend.labels.meaning import Meaning
from torchtc.io.document import Document, Format, Reading, require
from torchtc.io.entries import Block, Entries, Precision, fingerprint
from torchtc.io.records import Nifti

# The intent codes of labels and of NeuroNames.
_LABELS = (1002, 1003)


def _loaded(path: Path) -> Any:
    return checks.optional("nibabel", "nifti").load(path, mmap=False)


def _scaling(image: Any) -> Declared:
    return Declared(scale=float(image.dataobj.slope), offset=float(image.dataobj.inter))


def _read(path: Path, reading: Reading) -> Document:
    image = _loaded(path)
    scaling = _scaling(image)
    reading.admit(image.shape, 8 if scaling.packed else image.get_data_dtype().itemsize)
    raw = np.asarray(image.dataobj.get_unscaled())
    sizes = [float(size) if size > 0 else 1.0 for size in image.header.get_zooms()[:3]]
    return Document(
        scaling.unpacked(raw),
        layout=("HWDT" + "X" * raw.ndim)[: raw.ndim],
        spacing=(*sizes, *[None] * (raw.ndim - len(sizes))),
        meta=Nifti(image=image, scaling=scaling, stored=raw if scaling.packed else None),
        meaning=Meaning(categorical=int(image.header["intent_code"]) in _LABELS),
    )


def _write(path: Path, document: Document) -> None:
    values = np.asarray(document.values)
    if not isinstance(document.meta, Nifti):
        checks.optional("nibabel", "nifti").Nifti1Image(values, np.eye(4), dtype=values.dtype).to_filename(path)
        return
    old, stored = document.meta.image, document.meta.stored
    scaling = Declared() if document.is_companion else document.meta.scaling
    if scaling.packed:
        stored = stored if stored.shape == values.shape else np.zeros(values.shape, stored.dtype)
        # Whole numbers cannot mark a gap.
        widened = stored.dtype.kind in "iu" and np.isnan(values).any()
        values = scaling.encoded(values, stored.astype(float) if widened else stored)
    # With no affine given, the header's own qform and sform stay as they are.
    image = type(old)(values, None, old.header, dtype=values.dtype)
    image.header.set_slope_inter(scaling.scale, scaling.offset)
    image.to_filename(path)


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    """The axes are reversed, into the order of the file."""
    image = _loaded(path)
    scaling, stored, wanted = _scaling(image), np.asarray(image.dataobj.get_unscaled()).T, document.values.T

    def entries(raw: Any) -> Entries:
        return Entries(wanted, raw.shape, lambda index: Block(scaling.unpacked(raw[index]), raw[index]))

    if not scaling.packed:
        yield Entries.of(wanted, stored)
        return
    old = document.meta.stored if isinstance(document.meta, Nifti) else None
    source = entries(old.T) if old is not None and old.T.shape == stored.shape else None
    yield entries(stored)._replace(precision=Precision.of(scaling, stored.dtype), source=source)


def _parts(path: Path, document: Document) -> dict[str, Any]:
    image = _loaded(path)
    fields = {name: value for name, value in image.header.items() if name not in ("vox_offset", "dim", "bitpix")}
    fields |= {"scl_slope": image.dataobj.slope, "scl_inter": image.dataobj.inter}
    parts = {f"header field {name!r}": repr(np.asarray(value).tolist()) for name, value in fields.items()}
    for number, extension in enumerate(image.header.extensions, 1):
        extension.write_to(raw := io.BytesIO(), False)
        parts[f"extension {number}"] = fingerprint(raw.getvalue())
    return parts


def _check(document: Document, suffix: str) -> None:
    checks.optional("nibabel", "nifti")
    require(
        document,
        suffix,
        document.values.ndim <= 7 and document.values.dtype.name not in ("float16", "bool"),
        "up to 7 axes, and no float16 or bool",
    )


FORMATS = [
    Format("NIfTI", (".nii", ".nii.gz"), rb"\x1f\x8b|.{344}n[+i]1|.{4}n[+i]2", _read, _write, _check, _entries, _parts)
]
