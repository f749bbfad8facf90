"""MATLAB files: version 7.3 is HDF5 with its axes reversed, and older ones go through SciPy."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io.document import Document, Format, Reading, require
from torchtc.io.hdf5 import MATLAB_CLASSES, read_hdf5, write_hdf5

_HEADER, _COMPRESSED = 128, 15


def _read(path: Path, reading: Reading) -> Document:
    matlab = checks.optional("scipy.io", "arrays")
    reading = reading._replace(key=reading.key and reading.key.replace(".", "/"))
    with path.open("rb") as file:
        version = matlab.matlab.matfile_version(file)[0]
        if version == 2:
            return read_hdf5(path, reading, matlab=True)
        listed = matlab.whosmat(file)
        variables = {name: (shape, kind) for name, shape, kind in listed if kind in MATLAB_CLASSES}
        structs, fields = [name for name, _, kind in listed if kind == "struct"], {}
        size = _unpacked_size(file) if version else 0
        # A struct's fields count only if they are asked for, or no matrix stands outside it.
        if (
            structs
            and reading.key not in variables
            and (reading.key or all(sum(n > 1 for n in shape) < 2 for shape, _ in variables.values()))
        ):
            reading.admit([size], 1)
            loaded = matlab.loadmat(file, variable_names=structs, mat_dtype=True)
            fields = {key: holder[name].item() for root in structs for key, holder, name in _fields(loaded[root], root)}
        key = reading.pick(
            {name: shape for name, (shape, _) in variables.items()} | {k: v.shape for k, v in fields.items()}
        )
        meta = {"others": len(listed) > 1 or key in fields}
        if key in fields:
            return Document(fields[key], key=key, meta=meta)
        dtype = np.dtype(MATLAB_CLASSES[variables[key][1]])
        reading.admit(variables[key][0], dtype.itemsize)
        values = matlab.loadmat(file, variable_names=[key])[key]
    # MATLAB stores whole doubles in a smaller type; the class is what its user sees.
    return Document(values if values.dtype.kind == "c" else values.astype(dtype), key=key, meta=meta)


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
            struct.unpack(tag, zlib.decompressobj().decompress(file.read(1024), 8))[1]
            if kind == _COMPRESSED
            else length
        )
    return size


def _fields(node: Any, prefix: str) -> Iterator[tuple[str, Any, str]]:
    """The key, the struct and the name of each numeric field inside a single struct."""
    for name in (node.dtype.names or ()) if node.size == 1 else ():
        if isinstance(value := node[name].item(), np.ndarray):
            yield from (
                [(f"{prefix}/{name}", node, name)]
                if value.dtype.kind in "biufc"
                else _fields(value, f"{prefix}/{name}")
            )


def _saved(document: Document, values: Any) -> tuple[str, Any, bytes]:
    """The variable that holds the values: its name, itself, and a file with it alone."""
    matlab, key, file = checks.optional("scipy.io", "arrays"), document.key or "data", io.BytesIO()
    name = key.replace("/", "_").lstrip("_")
    if _is_own(document) and "/" in key:
        name = key.partition("/")[0]
        root = matlab.loadmat(str(document.source), variable_names=[name], mat_dtype=True)[name]
        holder, field = next((holder, field) for own, holder, field in _fields(root, name) if own == key)
        holder[field].flat[0], values = values, root
    matlab.savemat(file, {name: values}, do_compression=True, long_field_names=True)
    return name, values, file.getvalue()


def _is_own(document: Document) -> bool:
    return document.format == "MATLAB" and document.source is not None


def _write(path: Path, document: Document) -> None:
    if _is_own(document) and document.meta.get("hdf5"):
        write_hdf5(path, document, matlab=True)
        return
    matlab, (key, variable, fresh) = (
        checks.optional("scipy.io", "arrays"),
        _saved(document, np.asarray(document.values)),
    )
    if not _is_own(document):
        path.write_bytes(fresh)
        return
    # The other variables are copied as bytes, since SciPy cannot write back every class that it reads.
    with open(str(document.source), "rb") as source, path.open("wb") as file:
        header = source.read(_HEADER)
        if header[-2:] != fresh[_HEADER - 2 : _HEADER]:
            others = {name: value for name, value in matlab.loadmat(source).items() if not name.startswith("__")}
            matlab.savemat(file, others | {key: variable})
            return
        parts = [
            (fresh if name == key else raw.getvalue())[_HEADER:] for name, raw in matlab.matlab.varmats_from_mat(source)
        ]
        if header[116:124].strip(b"\0 "):
            # Objects such as tables keep their contents in the last element, which the header points to.
            header = header[:116] + np.uint64(_HEADER + sum(map(len, parts[:-1]))).tobytes() + header[124:]
        file.writelines([header, *parts])


def _check(document: Document, suffix: str) -> None:
    matlab = checks.optional("scipy.io", "arrays")
    if document.meta.get("hdf5"):
        return
    require(
        document,
        suffix,
        np.prod(document.values.shape, dtype=float) * document.values.dtype.itemsize < 2**31,
        "under 2 GiB a variable",
    )
    try:
        _saved(document, np.zeros(1))
    except (matlab.matlab.MatWriteError, TypeError, ValueError) as error:
        raise ValueError(
            f"The struct around {document.key!r} cannot be written back ({error}). Write .npy instead."
        ) from None


FORMATS = [Format("MATLAB", (".mat",), rb"MATLAB|.{124}(\0\x01IM|\x01\0MI)|.\0\0\0.{15}\0", _read, _write, _check)]
