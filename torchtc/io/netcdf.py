"""NetCDF 3 and 4, through netCDF4. A result is written into a copy of its file, so all else stays as it is."""

import math
import mmap
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchtc import checks
from torchtc.io.document import Document, Format, Reading, require
from torchtc.labels.axes import Dimension, described
from torchtc.labels.declared import Declared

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


def _stored(variable: Any) -> tuple[Any, Declared]:
    stored, attributes = np.asarray(variable[...]), dict(variable.__dict__)
    if str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    if "_FillValue" not in attributes and stored.itemsize > 1:  # what was never written
        attributes["fill_value"] = np.array(
            checks.optional("netCDF4", "netcdf").default_fillvals[variable.dtype.str[1:]], variable.dtype
        )
    return stored, Declared.of(attributes, stored.dtype, unpack=True)


def _read(path: Path, reading: Reading) -> Document:
    with _opened(path) as file:
        variables = dict(_variables(file))
        key = _picked(variables, reading)
        variable = variables[key]
        reading.admit(
            variable.shape, 8 if {"scale_factor", "add_offset"} & set(variable.ncattrs()) else variable.dtype.itemsize
        )
        if file.data_model.startswith("NETCDF3"):
            _refuse_truncated(path)
        stored, declared = _stored(variable)
        letters, coords = described([_dimension(own) for own in variable.get_dims()], reading.notes.append)
        meta = {"dimensions": variable.dimensions, "others": len(variables) > 1, "attributes": True}
        meta["categorical"] = "flag_values" in variable.ncattrs()
    return Document(declared.decoded(stored), letters or None, key=key, meta=meta, coords=coords or None)


def _picked(variables: dict[str, Any], reading: Reading) -> str:
    """The variable that is named, or else the only one with the most dimensions, or the only such one with gaps."""
    helpers = {
        word for own in variables.values() for name in _REFERENCES for word in str(own.__dict__.get(name, "")).split()
    }
    data = {name: own for name, own in variables.items() if own.name not in (*helpers, *own.dimensions)}
    if reading.key is None and data:
        most = max(sum(size > 1 for size in own.shape) for own in data.values())
        variables = {name: own for name, own in data.items() if sum(size > 1 for size in own.shape) == most}
        if len(variables) > 1 and sum(math.prod(own.shape) for own in variables.values()) * 8 <= reading.max_bytes:
            variables = {name: own for name, own in variables.items() if _has_gaps(*_stored(own))} or variables
    return reading.pick({name: own.shape for name, own in variables.items()})


def _has_gaps(stored: Any, declared: Declared) -> bool:
    return bool((declared.missing(stored) | (stored != stored)).any())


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


def _write(path: Path, document: Document) -> None:
    key, own = document.key or "data", document.format == "NetCDF" and document.source is not None
    if own and not document.meta.get("companion"):
        shutil.copyfile(str(document.source), path)
        with _opened(path, "r+") as file:
            variable = dict(_variables(file))[key]
            if variable.shape != tuple(document.values.shape):
                raise ValueError(f"{key!r} has shape {variable.shape} in its file, not {tuple(document.values.shape)}.")
            stored, declared = _stored(variable)
            variable[...] = declared.encoded(np.ma.asanyarray(document.values), stored).view(variable.dtype)
        return
    values = np.asarray(document.values)
    values = values.astype({"bool": "u1", "float16": "f4"}.get(values.dtype.name, values.dtype.name))
    names = document.meta.get("dimensions") or [f"dim_{axis}" for axis in range(values.ndim)]
    with _opened(path, "w") as file:
        for name, size in dict(zip(names, values.shape, strict=True)).items():
            file.createDimension(name, size)
        file.createVariable(key.replace("/", "_"), values.dtype, names, zlib=True, fill_value=False)[...] = values
        if own:
            _copy_coordinates(Path(str(document.source)), key, file)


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


FORMATS = [Format("NetCDF", (".nc", ".nc4", ".cdf"), rb"CDF[\x01\x02\x05]|\x89HDF", _read, _write, _check, masks=True)]
