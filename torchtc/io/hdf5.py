"""HDF5 through h5py, and MATLAB files: version 7.3 is HDF5 with its axes reversed, and older ones go through SciPy."""

import io
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io.blocks import OnDisk, copy_blocks
from torchtc.io.document import Document, Format, Reading, require

_CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MAT_HEADER = 128


@dataclass(frozen=True)
class _Dataset(OnDisk):
    path: Path
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, index: Any) -> Any:
        with checks.optional("h5py", "arrays").File(self.path, "r") as file:
            return file[self.key][index]


def _read_hdf5(path: Path, reading: Reading, *, matlab: bool = False) -> Document:
    h5py, datasets = checks.optional("h5py", "arrays"), {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and node.dtype.kind in "biufc":
            kind = node.attrs.get("MATLAB_class", b"double")
            if not matlab or (name[0] != "#" and (kind.decode() if isinstance(kind, bytes) else kind) in _CLASSES):
                datasets[name] = node

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        key = reading.pick({name: node.shape[:: -1 if matlab else 1] for name, node in datasets.items()})
        node = datasets[key]
        reading.admit(node.shape, node.dtype.itemsize)
        if node.external or node.is_virtual:
            raise ValueError(f"the data of {key!r} lies in other files. Copy it into one file, as h5repack does")
        if matlab:
            return Document(node[()].T, key=key, meta={"hdf5": True})
        return Document(_Dataset(path, key, node.shape, node.dtype) if reading.lazy else node[()], key=key)


def _write_hdf5(path: Path, document: Document, *, matlab: bool = False) -> None:
    values, key = np.asarray(document.values).T if matlab else document.values, document.key or "data"
    kept = document.source is not None and document.format == ("MATLAB" if matlab else "HDF5")
    if kept:
        shutil.copyfile(str(document.source), path)
    with checks.optional("h5py", "arrays").File(path, "r+" if kept else "w") as file:
        if key not in file or (file[key].shape, file[key].dtype) != (tuple(values.shape), values.dtype):
            attributes = dict(file.pop(key).attrs) if key in file else {}
            if matlab:
                attributes["MATLAB_class"] = np.bytes_({v: k for k, v in _CLASSES.items()}[values.dtype.name])
            file.create_dataset(key, values.shape, values.dtype).attrs.update(attributes)
        copy_blocks(values, file[key])


def _read_mat(path: Path, reading: Reading) -> Document:
    matlab = checks.optional("scipy.io", "arrays")
    with path.open("rb") as file:
        if matlab.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5(path, reading, matlab=True)
        variables = {name: (shape, kind) for name, shape, kind in matlab.whosmat(file) if kind in _CLASSES}
        key = reading.pick({name: shape for name, (shape, _) in variables.items()})
        dtype = np.dtype(_CLASSES[variables[key][1]])
        reading.admit(variables[key][0], dtype.itemsize)
        values = matlab.loadmat(file, variable_names=[key])[key]
    # MATLAB stores whole doubles in a smaller type; the class is what its user sees.
    return Document(values if values.dtype.kind == "c" else values.astype(dtype), key=key)


def _write_mat(path: Path, document: Document) -> None:
    own = document.format == "MATLAB" and document.source is not None
    if own and document.meta.get("hdf5"):
        _write_hdf5(path, document, matlab=True)
        return
    matlab, key = checks.optional("scipy.io", "arrays"), (document.key or "data").replace("/", "_").lstrip("_")
    fresh = io.BytesIO()
    matlab.savemat(fresh, {key: np.asarray(document.values)}, do_compression=True)
    if not own:
        path.write_bytes(fresh.getvalue())
        return
    # The other variables are copied as bytes, since SciPy cannot write back every class that it reads.
    with open(str(document.source), "rb") as source, path.open("wb") as file:
        header = source.read(_MAT_HEADER)
        if header[-2:] != fresh.getvalue()[_MAT_HEADER - 2 : _MAT_HEADER]:
            others = {name: value for name, value in matlab.loadmat(source).items() if not name.startswith("__")}
            matlab.savemat(file, others | {key: np.asarray(document.values)})
            return
        parts = [
            (fresh if name == key else raw).getvalue()[_MAT_HEADER:]
            for name, raw in matlab.matlab.varmats_from_mat(source)
        ]
        if header[116:124].strip(b"\0 "):
            # Objects such as tables keep their contents in the last element, which the header points to.
            header = header[:116] + np.uint64(_MAT_HEADER + sum(map(len, parts[:-1]))).tobytes() + header[124:]
        file.writelines([header, *parts])


def _check_mat(document: Document, suffix: str) -> None:
    checks.optional("scipy.io", "arrays")
    size = np.prod(document.values.shape, dtype=float) * document.values.dtype.itemsize
    require(document, suffix, size < 2**31 or document.meta.get("hdf5", False), "under 2 GiB a variable")


FORMATS = [
    Format("MATLAB", (".mat",), rb"MATLAB|.{124}(\0\x01IM|\x01\0MI)|.\0\0\0.{15}\0", _read_mat, _write_mat, _check_mat),
    Format("HDF5", (".h5", ".hdf5"), None, _read_hdf5, _write_hdf5, lambda *_: checks.optional("h5py", "arrays")),
]
