"""HDF5, through h5py."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.core.arrays import blocks
from torchtc.io.blocks import OnDisk, copy_blocks
from torchtc.io.document import Document, Format, Reading
from torchtc.labels.declared import Declared

MATLAB_CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class _Dataset(OnDisk):
    path: Path
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    declared: Declared

    def __getitem__(self, index: Any) -> Any:
        with checks.optional("h5py", "arrays").File(self.path, "r") as file:
            return self.declared.decoded(file[self.key][index])


def read_hdf5(path: Path, reading: Reading, *, matlab: bool = False) -> Document:
    """One dataset, masked where its attributes or its own fill value say so. MATLAB's axes are reversed."""
    h5py, datasets = checks.optional("h5py", "arrays"), {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and node.dtype.kind in "biufc":
            kind = node.attrs.get("MATLAB_class", b"double")
            if not matlab or (
                name[0] != "#" and (kind.decode() if isinstance(kind, bytes) else kind) in MATLAB_CLASSES
            ):
                datasets[name] = node

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        key = reading.pick({name: node.shape[:: -1 if matlab else 1] for name, node in datasets.items()})
        node = datasets[key]
        reading.admit(node.shape, node.dtype.itemsize)
        if node.external or node.is_virtual:
            raise ValueError(f"the data of {key!r} lies in other files. Copy it into one file, as h5repack does")
        if matlab:
            return Document(node[()].T, key=key, meta={"hdf5": True, "others": len(datasets) > 1})
        attributes = dict(node.attrs) | (
            {"fill_value": node.fillvalue} if node.fillvalue and "fill_value" not in node.attrs else {}
        )
        declared, meta = (
            Declared.of(attributes, node.dtype),
            {"others": len(datasets) > 1, "attributes": bool(node.attrs)},
        )
        values = _Dataset(path, key, node.shape, node.dtype, declared) if reading.lazy else declared.decoded(node[()])
        return Document(values, key=key, meta=meta)


def write_hdf5(path: Path, document: Document, *, matlab: bool = False) -> None:
    """Write into a copy of the document's file, if it has one."""
    values, key = np.asarray(document.values).T if matlab else document.values, document.key or "data"
    kept = document.source is not None and document.format == ("MATLAB" if matlab else "HDF5")
    if kept:
        shutil.copyfile(str(document.source), path)
    with checks.optional("h5py", "arrays").File(path, "r+" if kept else "w") as file:
        if key not in file or (file[key].shape, file[key].dtype) != (tuple(values.shape), values.dtype):
            attributes = dict(file.pop(key).attrs) if key in file else {}
            if matlab:
                attributes["MATLAB_class"] = np.bytes_({v: k for k, v in MATLAB_CLASSES.items()}[values.dtype.name])
            file.create_dataset(key, values.shape, values.dtype).attrs.update(attributes)
        if not kept or matlab or (declared := Declared.of(file[key].attrs, values.dtype)) == Declared():
            copy_blocks(values, file[key])
            return
        for index in blocks(values.shape):
            file[key][index] = declared.encoded(values[index], file[key][index])


FORMATS = [
    Format(
        "HDF5", (".h5", ".hdf5"), None, read_hdf5, write_hdf5, lambda *_: checks.optional("h5py", "arrays"), masks=True
    )
]
