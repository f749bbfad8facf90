"""NetCDF 3 and 4, through netCDF4. A result is written into a copy of its file, so all else stays as it is."""

import importlib.util
import math
import mmap
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.core.arrays import blocks
from torchtc.frontend.labels.axes import Dimension, described, rings_of
from torchtc.frontend.labels.declared import (
    Declared,
    declared_dtype,
    equals_code,
    is_missing,
    miscased_codes,
    unused_code,
)
from torchtc.frontend.labels.meaning import Variable, meaning_of, orders_stations, stations_of
from torchtc.io.document import Document, Format, Reading, dimensions_of, require, source_in
from torchtc.io.entries import Block, Entries, Precision, fingerprint
from torchtc.io.hdf5 import erase_old_chunks, hdf5_parts
from torchtc.io.records import NetCdf

# Attributes that name variables which describe others.
_REFERENCES = ("bounds", "coordinates", "grid_mapping", "climatology", "ancillary_variables")


def _opened(path: Path, mode: str = "r", **options: Any) -> Any:
    file = checks.optional("netCDF4", "netcdf").Dataset(path.absolute(), mode, **options)
    file.set_auto_maskandscale(False)
    return file


def _variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        if isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf":
            yield prefix + name, variable
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")


def _declared(variable: Any) -> tuple[np.dtype[Any], Declared]:
    """The type of the stored values, and what the attributes say of them."""
    dtype, attributes = variable.dtype.newbyteorder("="), dict(variable.__dict__)
    if "_FillValue" not in attributes and dtype.itemsize > 1:  # what was never written
        attributes["fill_value"] = _default_code(dtype)
    dtype = declared_dtype(attributes, dtype)
    return dtype, Declared.of(attributes, dtype, unpack=True)


def _default_code(dtype: np.dtype[Any]) -> Any:
    return np.array(checks.optional("netCDF4", "netcdf").default_fillvals[dtype.str[1:]], dtype)


def _stored(variable: Any, dtype: np.dtype[Any], index: Any = ...) -> Any:
    return np.asarray(variable[index], variable.dtype.newbyteorder("=")).view(dtype)


def _values(variable: Any) -> Any:
    dtype, declared = _declared(variable)
    return declared.decoded(_stored(variable, dtype))


def _read(path: Path, reading: Reading) -> Document:
    with _opened(path) as file:
        variables = dict(_variables(file))
        key = _picked(variables, reading)
        variable = variables[key]
        reading.admit(variable.shape, 8 if _declared(variable)[1].packed else variable.dtype.itemsize)
        if file.data_model.startswith("NETCDF3"):
            _refuse_truncated(path)
        values, attributes = _values(variable), variable.__dict__
        _note_miscased(variable, values, reading)
        beside = {name: Variable(own.dimensions, own.__dict__, own) for name, own in variable.group().variables.items()}
        stations = stations_of(dict(zip(variable.dimensions, variable.shape, strict=True)), beside)
        dimensions = [_dimension(own) for own in variable.get_dims()]
        letters, coords = described(dimensions, reading.notes.append, stations)
        meta = NetCdf(dimensions=variable.dimensions, has_others=len(variables) > 1, has_attributes=True)
        meaning = meaning_of(attributes, lambda: values)._replace(stations=stations, periodic=rings_of(dimensions))
    return Document(values, letters or None, key=key, meta=meta, coords=coords or None, meaning=meaning)


def _note_miscased(variable: Any, values: Any, reading: Reading) -> None:
    dtype = _declared(variable)[0]
    for name, code in miscased_codes(variable.__dict__).items():
        if (Declared.of({name: code}, dtype).missing(_stored(variable, dtype)) & ~is_missing(values)).any():
            reading.notes.append(
                f"The value {code} is taken as a reading, since its attribute is not spelled exactly {name}. "
                "If it marks gaps, give it with --missing-value."
            )


def _picked(variables: dict[str, Any], reading: Reading) -> str:
    """The variable that is named, or else the only one with the most dimensions, or the only such one with gaps."""
    helpers = {
        word for own in variables.values() for name in _REFERENCES for word in str(own.__dict__.get(name, "")).split()
    }
    helpers |= {own.name for own in variables.values() if orders_stations(own.__dict__)}
    data = {name: own for name, own in variables.items() if own.name not in (*helpers, *own.dimensions)}
    if reading.key is None and data:
        most = max(sum(size > 1 for size in own.shape) for own in data.values())
        variables = {name: own for name, own in data.items() if sum(size > 1 for size in own.shape) == most}
        if len(variables) > 1 and sum(math.prod(own.shape) for own in variables.values()) * 8 <= reading.max_bytes:
            variables = {name: own for name, own in variables.items() if is_missing(_values(own)).any()} or variables
    return reading.pick({name: own.shape for name, own in variables.items()})


def _dimension(dimension: Any) -> Dimension:
    variable = dimension.group().variables.get(dimension.name)
    if variable is None or variable.dimensions[:1] != (dimension.name,):
        return Dimension(dimension.name, len(dimension))
    numeric = variable.ndim == 1 and isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"
    values = np.asarray(variable[...]) if numeric else np.array([dimension.name] * len(dimension))
    return Dimension(dimension.name, len(dimension), values, variable.__dict__)


def _refuse_truncated(path: Path) -> None:
    """From a file, the library reads zeros beyond the end. From memory it fails, or reads what follows there."""
    with path.open("rb") as raw, mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as content:
        # It reads the header in blocks, which may reach past the end of a small file.
        copies = [content] if len(content) >= 2**16 else [content[:] + padding * 2**20 for padding in (b"\0", b"\1")]
        endings = set()
        for memory in copies:
            with _opened(path, memory=memory) as file:
                lasts = (np.asarray(own[(-1,) * own.ndim]) for own in file.variables.values() if own.size)
                endings.add(b"".join(last.tobytes() for last in lasts))
    if len(endings) > 1:
        raise ValueError("it is truncated: its last variable breaks off")


def _is_copy(document: Document) -> bool:
    return source_in(document, "NetCDF") is not None and not document.is_companion


def _name(document: Document) -> str:
    return str(document.key) if _is_copy(document) else (document.key or "data").replace("/", "_")


def _chunk(variable: Any) -> list[int]:
    return chunk if isinstance(chunk := variable.chunking(), list) else []


def _write(path: Path, document: Document) -> None:
    if not _is_copy(document):
        _write_anew(path, document)
        return
    shutil.copyfile(str(document.source), path)
    key, values = _name(document), document.values
    with _opened(path) as file:
        variable = file[key]
        if variable.shape != tuple(values.shape):
            raise ValueError(f"{key!r} has shape {variable.shape} in its file, not {tuple(values.shape)}")
        dtype, declared = _declared(variable)
        # The library rounds all that is written to a quantised variable, and refuses a _FillValue of another type.
        hindering = [name for name in variable.ncattrs() if re.fullmatch(r"least_significant_digit|_Quantize\w+", name)]
        code = np.asarray(variable.__dict__.get("_FillValue", variable.dtype.type(0)))
        if file.data_model.startswith("NETCDF3") and (code.dtype.name, code.size) != (variable.dtype.name, 1):
            hindering.append("_FillValue")
    with _hidden(path, key, hindering), _opened(path, "r+") as file:
        variable = file[key]
        for index in blocks(values.shape, chunk=_chunk(variable)):
            stored = declared.encoded(values[index], _stored(variable, dtype, index))
            # An unlimited dimension would grow to the end of an open slice.
            inside = tuple(slice(cut.start, cut.start + size) for cut, size in zip(index, stored.shape, strict=True))
            variable[inside] = stored.view(variable.dtype.newbyteorder("="))
        chunked = file.data_model.startswith("NETCDF4")
    if chunked:
        erase_old_chunks(Path(str(document.source)), path)


@contextmanager
def _hidden(path: Path, key: str, attributes: list[str]) -> Iterator[None]:
    """Give some attributes of a variable other names for a while. They keep their length, so that no data moves."""

    def rename(pairs: list[tuple[str, str]]) -> None:
        for old, new in pairs:
            with _opened(path, "r+") as file:
                file[key].renameAttribute(old, new)

    pairs = [(name, f"Z{name[1:]}") for name in attributes]
    rename(pairs)
    yield
    rename([(new, old) for old, new in pairs])


def _write_anew(path: Path, document: Document) -> None:
    values = np.asarray(document.values)
    values = values.astype({"bool": "u1", "float16": "f4"}.get(values.dtype.name, values.dtype.name), copy=False)
    names = dimensions_of(document) or [f"dim_{axis}" for axis in range(values.ndim)]
    # With no code of its own, readers take the type's default one for a gap.
    taken = values.itemsize > 1 and equals_code(values, _default_code(values.dtype).item()).any()
    with _opened(path, "w") as file:
        for name, size in dict(zip(names, values.shape, strict=True)).items():
            file.createDimension(name, size)
        code = unused_code(values) if taken else False
        file.createVariable(_name(document), values.dtype.str[1:], names, zlib=True, fill_value=code)[...] = values
        if source := source_in(document, "NetCDF"):
            _copy_coordinates(source, str(document.key), file)


def _copy_coordinates(source: Path, key: str, target: Any) -> None:
    with _opened(source) as file:
        for dimension in dict(_variables(file))[key].get_dims():
            old = dimension.group().variables.get(dimension.name)
            if old is not None and old.ndim == 1 and old.name not in target.variables:
                attributes = {name: value for name, value in old.__dict__.items() if name not in _REFERENCES}
                new = target.createVariable(
                    old.name, old.dtype, old.dimensions, fill_value=attributes.pop("_FillValue", None)
                )
                new[...] = old[...]
                new.setncatts(attributes)


def _check(document: Document, suffix: str) -> None:
    checks.optional("netCDF4", "netcdf")
    require(document, suffix, document.values.dtype.kind != "c", "real numbers")


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    with _opened(path) as file:
        variable = file[_name(document)]
        dtype, declared = _declared(variable)

        def block(index: tuple[slice, ...]) -> Block:
            stored = _stored(variable, dtype, index)
            return Block(declared.decoded(stored), stored if declared.packed else None)

        precision = Precision.of(declared, dtype) if _is_copy(document) else Precision()
        yield Entries(document.values, variable.shape, block, precision, _chunk(variable))


def _parts(path: Path, document: Document) -> dict[str, Any]:
    with _opened(path) as file:
        if file.disk_format != "HDF5" or not importlib.util.find_spec("h5py"):
            return dict(_parts_of(file, document))
    return hdf5_parts(path, document)  # which need not unpack the other variables


def _parts_of(group: Any, document: Document) -> Iterator[tuple[str, Any]]:
    for name, node in {"": group, **group.variables}.items():
        name = f"{group.path}/{name}".strip("/")
        for attribute, value in node.__dict__.items():
            yield f"attribute {attribute!r} of {name or '/'!r}", fingerprint(value)
        if node is not group and name != document.key:
            node.set_auto_chartostring(False)
            yield f"variable {name!r}", [fingerprint(node[index]) for index in blocks(node.shape, 2**18)]
    for inner in group.groups.values():
        yield from _parts_of(inner, document)


_SIGNATURE = rb"CDF[\x01\x02\x05]|\x89HDF"
FORMATS = [Format("NetCDF", (".nc", ".nc4", ".cdf"), _SIGNATURE, _read, _write, _check, _entries, _parts, masks=True)]
