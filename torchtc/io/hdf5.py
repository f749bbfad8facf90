"""HDF5, through h5py."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.core.arrays import blocks
from torchtc.frontend.labels.declared import Declared, miscased_codes
from torchtc.frontend.labels.meaning import meaning_of
from torchtc.io import dead_space
from torchtc.io.blocks import OnDisk, copy_blocks
from torchtc.io.document import Document, Format, Reading, source_in
from torchtc.io.entries import Block, Entries, Precision, checksum, fingerprint
from torchtc.io.records import Hdf5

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
            return Document(node[()].T, key=key, meta=Hdf5(has_others=len(datasets) > 1))
        declared = _declared(node)
        meta = Hdf5(has_others=len(datasets) > 1, has_attributes=bool(node.attrs), declares_gaps=declared != Declared())
        values = _Dataset(path, key, node.shape, node.dtype, declared) if reading.lazy else declared.decoded(node[()])
        meaning = meaning_of(node.attrs, lambda: values[next(blocks(node.shape), ())])
        return Document(values, key=key, meta=meta, meaning=meaning)


def _declared(node: Any) -> Declared:
    """HDF5 has no convention for the names of attributes, so a code counts however its name is capitalised."""
    attributes = dict(node.attrs)
    attributes = ({"fill_value": node.fillvalue} if node.fillvalue else {}) | miscased_codes(attributes) | attributes
    return Declared.of(attributes, node.dtype)


def write_hdf5(path: Path, document: Document, *, matlab: bool = False) -> None:
    """Write into a copy of the document's file, if it has one."""
    values, key = document.values.T if matlab else document.values, document.key or "data"
    if source := source_in(document, "MATLAB" if matlab else "HDF5"):
        shutil.copyfile(source, path)
    with checks.optional("h5py", "arrays").File(path, "r+" if source else "w") as file:
        if key not in file or (file[key].shape, file[key].dtype) != (tuple(values.shape), values.dtype):
            attributes = dict(file.pop(key).attrs) if key in file else {}
            if matlab:
                attributes["MATLAB_class"] = np.bytes_({v: k for k, v in MATLAB_CLASSES.items()}[values.dtype.name])
            file.create_dataset(key, values.shape, values.dtype).attrs.update(attributes)
        elif file[key].scaleoffset is not None:  # this filter would round the readings again
            old = file.pop(key)
            new = file.create_dataset_like(key, old, scaleoffset=None, compression=old.compression or "gzip")
            new.attrs.update(old.attrs)
            copy_blocks(old, new)
        node = file[key]
        declared = _declared(node) if source and not matlab else Declared()
        for index in blocks(values.shape, chunk=node.chunks or ()):
            block = values[index]
            node[index] = block if declared == Declared() else declared.encoded(block, node[index])
    if source:
        erase_old_chunks(source, path)


def erase_old_chunks(source: Path, path: Path) -> None:
    """A compressed chunk that grows is written elsewhere, and the old one would stay in a copy of ``source``."""
    h5py = checks.optional("h5py", "arrays")

    def chunks_in(file: Any) -> dict[dead_space.Span, tuple[Any, Any]]:
        found: dict[dead_space.Span, tuple[Any, Any]] = {}

        def visit(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and node.chunks and hasattr(node.id, "chunk_iter"):
                node.id.chunk_iter(lambda own: found.update({(own.byte_offset, own.size): (node, own.chunk_offset)}))
            elif isinstance(node, h5py.Dataset) and node.id.get_offset():
                found[node.id.get_offset(), node.id.get_storage_size()] = node, None

        file.visititems(visit)
        return found

    with h5py.File(source, "r") as before, h5py.File(path, "r") as after, source.open("rb") as raw:
        live, old = set(chunks_in(after)), []
        for span, (node, corner) in chunks_in(before).items():
            # Some releases of HDF5 count from the end of a header such as MATLAB's, so the place is checked.
            if span not in live and corner is not None:
                raw.seek(span[0])
                old += [span] * (raw.read(span[1]) == node.id.read_direct_chunk(corner)[1])
    dead_space.erase(source, path, old, live)


@contextmanager
def hdf5_entries(path: Path, document: Document, *, matlab: bool = False) -> Iterator[Entries]:
    """The document's dataset."""
    with checks.optional("h5py", "arrays").File(path, "r") as file:
        node = file[document.key or "data"]
        declared = Declared() if matlab else _declared(node)
        yield Entries(
            document.values.T if matlab else document.values,
            node.shape,
            lambda index: Block(declared.decoded(node[index])),
            Precision() if declared == Declared() else Precision.of(declared, node.dtype),
            node.chunks or (),
        )


def hdf5_parts(path: Path, document: Document) -> dict[str, Any]:
    """Every attribute, and the other datasets."""
    h5py, parts = checks.optional("h5py", "arrays"), {}

    def visit(name: str, node: Any) -> None:
        for attribute in node.attrs:
            with suppress(OSError, TypeError):  # h5py cannot read every type
                parts[f"attribute {attribute!r} of {name or '/'!r}"] = fingerprint(node.attrs[attribute])
        # NetCDF renames a variable that has the name of another's dimension.
        if isinstance(node, h5py.Dataset) and name.replace("_nc4_non_coord_", "") != document.key:
            parts[f"variable {name!r}"] = node.shape, _stored_data(node)

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
    return parts


def _stored_data(node: Any) -> Any:
    """A fingerprint of a dataset. Chunks are taken as they are stored, which spares unpacking them."""
    if node.external or node.is_virtual or not node.id.get_storage_size():
        return None
    if node.chunks and hasattr(node.id, "chunk_iter"):
        corners: list[Any] = []
        node.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        return checksum(node.id.read_direct_chunk(corner)[1] for corner in corners)
    with suppress(OSError, TypeError):
        return [fingerprint(node[index]) for index in blocks(node.shape, 2**18, node.chunks or ())]
    return node.id.get_storage_size()


def _check(document: Document, suffix: str) -> None:
    checks.optional("h5py", "arrays")


FORMATS = [
    Format(
        "HDF5", (".h5", ".hdf5"), None, read_hdf5, write_hdf5, _check, hdf5_entries, hdf5_parts, masks=True, lazy=True
    )
]
