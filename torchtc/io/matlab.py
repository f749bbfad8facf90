"""MATLAB files: version 7.3 is HDF5 with its axes reversed, and older ones go through SciPy."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.core.arrays import refuse_dense
from torchtc.io.document import Document, Format, Reading, require, source_in
from torchtc.io.entries import Entries, checksum, fingerprint
from torchtc.io.hdf5 import MATLAB_CLASSES, hdf5_entries, hdf5_parts, read_hdf5, write_hdf5
from torchtc.io.mat_elements import COMPRESSED, Matrix, is_compressed
from torchtc.io.records import Hdf5, Variables

_HEADER = 128


def _scipy() -> Any:
    return checks.optional("scipy.io", "arrays")


def _version(path: Path) -> int:
    """0 for version 4, 1 for versions 5 to 7, and 2 for 7.3."""
    with path.open("rb") as file:
        return int(_scipy().matlab.matfile_version(file)[0])


def _variables(path: Path) -> tuple[bytes, str, list[tuple[str, bytes]]]:
    """The header of a file of version 5 to 7, its byte order, and the name and the element of each variable."""
    with path.open("rb") as file:
        header = file.read(_HEADER)
        variables = [(name, own.getvalue()[_HEADER:]) for name, own in _scipy().matlab.varmats_from_mat(file)]
    return header, "<" if header.endswith(b"IM") else ">", variables


def _read(path: Path, reading: Reading) -> Document:
    reading, version = reading._replace(key=reading.key and reading.key.replace(".", "/")), _version(path)
    if version == 2:
        return read_hdf5(path, reading, matlab=True)
    with path.open("rb") as file:
        listed, size = _scipy().whosmat(file), _unpacked_size(file) if version else 0
    listed = [own for own in listed if not own[0].startswith("__")]  # that is what objects and functions refer to
    arrays = {name: (shape, np.dtype(MATLAB_CLASSES[kind])) for name, shape, kind in listed if kind in MATLAB_CLASSES}
    structs = [name for name, _, kind in listed if kind == "struct"]
    # A struct's fields count only if they are asked for, or no matrix stands outside it.
    outside = any(sum(n > 1 for n in shape) > 1 for shape, _ in arrays.values())
    if structs and reading.key not in arrays and (reading.key or not outside):
        reading.admit([size], 1)
        _, order, variables = _variables(path)
        for name, element in variables:
            for key, leaf in Matrix.of(element, order).leaves(name) if name in structs else ():
                arrays |= {} if leaf.dtype is None else {key: (leaf.shape, leaf.dtype)}
    key = reading.pick({name: shape for name, (shape, _) in arrays.items()})
    reading.admit(arrays[key][0], arrays[key][1].itemsize)
    values, dtype = _loaded(path, key), arrays[key][1]
    if hasattr(values, "toarray"):  # SciPy lists a sparse logical matrix as a full one
        refuse_dense(f"the dense form of {key!r}", values.shape, 0, "Save a block of it")
        values = values.toarray()
    # MATLAB stores whole doubles in a smaller type; the class is what its user sees.
    dtype = np.result_type(dtype, np.complex64) if values.dtype.kind == "c" else dtype
    return Document(values.astype(dtype, copy=False), key=key, meta=Variables(has_others=len(listed) > 1 or "/" in key))


def _loaded(path: Path, key: str) -> Any:
    """An array in the type in which it is stored. SciPy's option for the class's type drops imaginary parts."""
    name, *fields = key.split("/")
    with path.open("rb") as file:
        values = _scipy().loadmat(file, variable_names=[name])[name]
    for field in fields:
        values = values[field].item()
    return values


def _unpacked_size(file: Any) -> int:
    """The size of all variables, from their headers. A file that ends inside one is refused."""
    file.seek(_HEADER - 2)
    tag, size, place, end = "<II" if file.read(2) == b"IM" else ">II", 0, _HEADER, file.seek(0, 2)
    while place + 8 <= end:
        file.seek(place)
        kind, length = struct.unpack(tag, file.read(8))
        place += 8 + length
        if place > end:
            raise ValueError("it is truncated: its last variable breaks off")
        size += (
            struct.unpack(tag, zlib.decompressobj().decompress(file.read(1024), 8))[1] if kind == COMPRESSED else length
        )
    return size


def _key(document: Document) -> str:
    return (
        str(document.key) if source_in(document, "MATLAB") else (document.key or "data").replace("/", "_").lstrip("_")
    )


def _is_hdf5(document: Document) -> bool:
    """Whether it was read from a file of version 7.3."""
    return source_in(document, "MATLAB") is not None and isinstance(document.meta, Hdf5)


def _write(path: Path, document: Document) -> None:
    key, source = _key(document), source_in(document, "MATLAB")
    if _is_hdf5(document):
        write_hdf5(path, document, matlab=True)
        return
    if source is None or _version(source) == 0:
        others = _scipy().loadmat(str(source)) if source else {}
        with path.open("wb") as file:
            _scipy().savemat(file, others | {key: document.values}, do_compression=True, long_field_names=True)
        return
    (header, order, variables), (root, *fields) = _variables(source), key.split("/")

    def changed(element: bytes) -> bytes:
        matrix = Matrix.of(element, order).holding(document.values, fields)
        return matrix.element(compressed=is_compressed(element, order))

    elements = [changed(element) if name == root else element for name, element in variables]
    if header[116:124].strip(b"\0 "):
        # Objects such as tables keep their contents in the last element, which the header points to.
        header = header[:116] + struct.pack(order + "Q", _HEADER + sum(map(len, elements[:-1]))) + header[124:]
    with path.open("wb") as file:
        file.writelines([header, *elements])


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    if _version(path) == 2:
        with hdf5_entries(path, document, matlab=True) as entries:
            yield entries
    else:
        yield Entries.of(np.atleast_2d(document.values).T, _loaded(path, _key(document)).T)


def _parts(path: Path, document: Document) -> dict[str, Any]:
    if _is_hdf5(document):
        return hdf5_parts(path, document)
    if _version(Path(str(document.source))) == 0:
        loaded = _scipy().loadmat(str(path)).items()
        plain = {
            name: own.toarray() if hasattr(own, "toarray") else own for name, own in loaded if name != document.key
        }
        return {f"variable {name!r}": fingerprint(np.asarray(own).tolist()) for name, own in plain.items()}
    _, order, variables = _variables(path)
    parts: dict[str, Any] = {}
    for name, element in variables:
        if str(document.key).startswith(f"{name}/"):
            leaves = Matrix.of(element, order).leaves(name)
            parts |= {f"field {key!r}": checksum(leaf.elements) for key, leaf in leaves if key != document.key}
        elif name != document.key:
            parts[f"variable {name!r}"] = checksum([element])
    return parts


def _check(document: Document, suffix: str) -> None:
    _scipy()
    size = np.prod(document.values.shape, dtype=float) * document.values.dtype.itemsize
    require(document, suffix, _is_hdf5(document) or size < 2**31, "under 2 GiB a variable")


_SIGNATURE = rb"MATLAB|.{124}(\0\x01IM|\x01\0MI)|.\0\0\0.{15}\0"
FORMATS = [Format("MATLAB", (".mat",), _SIGNATURE, _read, _write, _check, _entries, _parts)]
