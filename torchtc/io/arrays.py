"""NumPy's and PyTorch's own files. Neither reader runs a pickle."""

import math
import pickle
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchtc.core.arrays import as_tensor
from torchtc.io.blocks import RawArray, copy_blocks
from torchtc.io.document import Document, Format, Reading, source_in
from torchtc.io.entries import Entries, Precision, fingerprint
from torchtc.io.records import Variables


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    first = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)


def _read_npy(path: Path, reading: Reading) -> Document:
    with path.open("rb") as file:
        (shape, fortran, dtype), offset = _header(file), file.tell()
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded. Save a plain numeric array")
    reading.admit(shape, dtype.itemsize)
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"it is truncated: it is too short for its shape, {shape}")
    return Document(
        RawArray(path, offset, shape, dtype, fortran) if reading.lazy else np.load(path, allow_pickle=False)
    )


def _write_npy(path: Path, document: Document) -> None:
    values = document.values
    with path.open("w+b") as file:
        if isinstance(values, np.ndarray):
            np.save(file, values, allow_pickle=False)
        else:
            copy_blocks(values, RawArray.create(file, values.shape, values.dtype))


def _read_npz(path: Path, reading: Reading) -> Document:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name[:-4]] = _header(member)
        key = reading.pick({name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "biufc"})
        reading.admit(headers[key][0], headers[key][2].itemsize)
        with archive.open(f"{key}.npy") as member:
            return Document(
                np.lib.format.read_array(member, allow_pickle=False),
                key=key,
                meta=Variables(has_others=len(headers) > 1),
            )


def _write_npz(path: Path, document: Document) -> None:
    own = f"{document.key or 'data'}.npy"
    with zipfile.ZipFile(path, "w") as archive:

        def write_own(entry: str | zipfile.ZipInfo) -> None:
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(document.values), allow_pickle=False)

        if (original := source_in(document, "NPZ")) is None:
            write_own(own)
            return
        with zipfile.ZipFile(original) as source:
            for entry in source.infolist():
                fresh = zipfile.ZipInfo(entry.filename)
                fresh.compress_type = entry.compress_type
                if entry.filename == own:
                    write_own(fresh)
                else:
                    with source.open(entry) as old, archive.open(fresh, "w", force_zip64=True) as new:
                        shutil.copyfileobj(old, new)


def _leaves(content: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(content, dict | list | tuple):
        for name, item in content.items() if isinstance(content, dict) else enumerate(content):
            yield from _leaves(item, f"{prefix}/{name}".lstrip("/"))
    else:
        yield prefix or "data", content


def _tensors(content: Any) -> dict[str, torch.Tensor]:
    return {name: item for name, item in _leaves(content) if isinstance(item, torch.Tensor)}


def _as_array(tensor: torch.Tensor) -> Any:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).detach().numpy()


def _load_pt(path: Path, *, mmap: bool = False) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
    except pickle.UnpicklingError:
        raise ValueError(
            "it is damaged, or holds pickled objects, which are never loaded. Save plain tensors"
        ) from None


def _read_pt(path: Path, reading: Reading) -> Document:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            reading.admit([sum(entry.file_size for entry in archive.infolist())], 1)
    tensors = _tensors(_load_pt(path))
    key = reading.pick({name: tensor.shape for name, tensor in tensors.items()})
    reading.admit(tensors[key].shape, tensors[key].element_size())
    return Document(_as_array(tensors[key]), key=key, meta=Variables(has_others=len(tensors) > 1))


def _write_pt(path: Path, document: Document) -> None:
    content = values = as_tensor(document.values)
    if source := source_in(document, "PyTorch"):
        content = _load_pt(source)
        old = _tensors(content)[document.key or "data"]
        old.requires_grad_(old.requires_grad and values.is_floating_point())
        old.data = values.bfloat16() if old.dtype == torch.bfloat16 else values
    with path.open("wb") as file:
        torch.save(content, file)


@contextmanager
def _npy_entries(path: Path, document: Document) -> Iterator[Entries]:
    yield Entries.of(document.values, _read_npy(path, Reading.back()).values)


@contextmanager
def _npz_entries(path: Path, document: Document) -> Iterator[Entries]:
    yield Entries.of(document.values, _read_npz(path, Reading.back(document.key or "data")).values)


def _npz_parts(path: Path, document: Document) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        others = [entry for entry in archive.infolist() if entry.filename != f"{document.key}.npy"]
    return {f"variable {entry.filename.removesuffix('.npy')!r}": (entry.CRC, entry.file_size) for entry in others}


@contextmanager
def _pt_entries(path: Path, document: Document) -> Iterator[Entries]:
    tensor = _tensors(_load_pt(path))[document.key if document.format == "PyTorch" and document.key else "data"]
    share = torch.finfo(tensor.dtype).eps if tensor.dtype == torch.bfloat16 else 0
    yield Entries.of(document.values, _as_array(tensor), precision=Precision(share=share))


def _pt_parts(path: Path, document: Document) -> dict[str, Any]:
    content = _load_pt(path, mmap=zipfile.is_zipfile(path))  # so that the document's own tensor is not read
    return {f"entry {name!r}": fingerprint(item) for name, item in _leaves(content) if name != document.key}


FORMATS = [
    Format("NPY", (".npy",), rb"\x93NUMPY", _read_npy, _write_npy, lambda *_: None, _npy_entries, lazy=True),
    Format("NPZ", (".npz",), rb"PK[\x03\x05]", _read_npz, _write_npz, lambda *_: None, _npz_entries, _npz_parts),
    Format(
        "PyTorch", (".pt", ".pth"), rb"PK\x03|\x80\x02", _read_pt, _write_pt, lambda *_: None, _pt_entries, _pt_parts
    ),
]
