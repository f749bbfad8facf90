"""Writing a Parquet file again with some columns replaced, and with the settings that it was written with."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torchtc import checks

# What is left are two kinds of LZ4, of which only the newer can be written.
_CODECS = {name: name for name in ("SNAPPY", "GZIP", "BROTLI", "ZSTD")} | {"UNCOMPRESSED": "NONE"}
_GROUP = re.compile(r"group field_id=\S+ (.*) \((?!List|Map)(\w+).*\) \{")


def arrow() -> Any:
    """PyArrow."""
    return checks.optional("pyarrow", "tables")


def opened(source: Path | bytes, unit: str = "us", **options: Any) -> Any:
    """A Parquet file. Its dates of 96 bits are read in ``unit``; in nanoseconds they wrap around beyond 2262."""
    source = arrow().BufferReader(source) if isinstance(source, bytes) else source
    return checks.optional("pyarrow.parquet", "tables").ParquetFile(source, coerce_int96_timestamp_unit=unit, **options)


def row_groups(file: Any) -> list[Any]:
    """The metadata of those that are not empty."""
    return [group for group in map(file.metadata.row_group, range(file.num_row_groups)) if group.num_rows]


def exact_table(content: bytes) -> Any:
    """A file's table. Dates of 96 bits are in microseconds, unless their column has finer digits."""
    file = opened(content)
    # The order of pandas' categories is stored only as that of a dictionary.
    described = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
    categories = [own["field_name"] for own in described if own.get("pandas_type") == "categorical"]
    table = opened(content, read_dictionary=[name for name in categories if name in file.schema_arrow.names]).read()
    if _has_int96(file):
        for j, fine in enumerate((in_nanoseconds := opened(content, "ns").read()).columns):
            if fine.type != file.schema_arrow.field(j).type and not _same(
                table.column(j).cast(fine.type, safe=False), fine
            ):
                table = table.set_column(j, in_nanoseconds.field(j), fine)
    return table


def write_copy(path: Path, content: bytes, table: Any, columns: dict[int, Any], *, retyped: bool) -> None:
    """Write the ``table`` of the file ``content`` with other ``columns``, which are floats if it is ``retyped``."""
    old = opened(content)
    for j, column in columns.items():
        field = table.field(j)
        table = table.set_column(
            j, field.with_type(column.type).with_nullable(field.nullable or retyped or column.null_count > 0), column
        )
    table, metadata = _with_geometries(table, old), dict(old.metadata.metadata or {})
    options = _type_options(old) | _storage_options(
        old, _empty_copy(old, table), [table.field(j).name for j in columns]
    )
    if retyped:
        options["store_schema"] = metadata.pop(b"ARROW:schema", None) is not None
        if b"pandas" in metadata:
            metadata[b"pandas"] = _as_floats(metadata[b"pandas"], {table.field(j).name for j in columns})
        table = table.replace_schema_metadata(metadata)
    with checks.optional("pyarrow.parquet", "tables").ParquetWriter(path, table.schema, **options) as writer:
        first = 0
        for group in row_groups(old):
            writer.write_table(table.slice(first, group.num_rows), group.num_rows)
            first += group.num_rows
        if metadata and not options["store_schema"]:
            writer.add_key_value_metadata(metadata)


def refuse_lost_types(content: bytes, table: Any) -> None:
    """Refuse a file with a type that Arrow reads as a plainer one, and so cannot write back."""
    old = opened(content)
    new = _empty_copy(old, _with_geometries(table, old))
    pairs = zip(old.schema, new.schema, strict=True)
    lost = [
        (before.path, _annotation(before)["Type"])
        for before, after in pairs
        if _annotation(before) != _annotation(after)
    ]
    # Only the printed schema shows the types of nested columns.
    wanted, kept = (_GROUP.findall(str(file.schema)) for file in (old, new))
    lost += [found for found in wanted if found not in kept]
    if lost:
        raise ValueError(
            "The column {!r} has the Parquet type {}, which PyArrow cannot write back as it is. "
            "Write a CSV file, or save the table without that column.".format(*lost[0])
        )


def changed_columns(content: bytes, path: Path, ignored: Iterable[int]) -> list[str]:
    """The names of the columns whose values differ between two files, which are read a row group at a time."""
    changed, ignored = {}, set(ignored)
    for unit in ("us", "ns") if _has_int96(opened(content)) else ("us",):
        with opened(path, unit) as new:
            for before, after in zip(_tables(opened(content, unit)), _tables(new), strict=True):
                for j, name in enumerate(before.column_names):
                    if j not in ignored and not _same(before.column(j), after.column(j)):
                        changed[j] = name
    return list(changed.values())


def _tables(file: Any) -> Iterator[Any]:
    """The row groups that are not empty."""
    return filter(len, map(file.read_row_group, range(file.num_row_groups)))


def _same(a: Any, b: Any) -> bool:
    """Arrow takes no NaN for equal to another, but their encodings are."""
    return a.equals(b) or _encoded(arrow().table({"": a})) == _encoded(arrow().table({"": b}))


def _encoded(table: Any, **options: Any) -> bytes:
    buffer = arrow().BufferOutputStream()
    checks.optional("pyarrow.parquet", "tables").write_table(table, buffer, **{"store_schema": False} | options)
    return bytes(buffer.getvalue())


def _empty_copy(old: Any, table: Any) -> Any:
    """A file with no rows, which shows the types and the paths that Arrow gives to the columns."""
    return opened(_encoded(table.slice(0, 0), **_type_options(old)))


def _has_int96(file: Any) -> bool:
    return any(column.physical_type == "INT96" for column in file.schema)


def _annotation(column: Any) -> dict[str, Any]:
    """What the stored values of a column mean. A signed integer of its full width needs no annotation."""
    found = json.loads(column.logical_type.to_json())
    if found["Type"] == "Int" and found["isSigned"] and found["bitWidth"] >= 32:
        return {"Type": "None"}
    return {name: value for name, value in found.items() if "converted_type" not in name}


def _type_options(old: Any) -> dict[str, Any]:
    """The writer's options that decide how types are stored. The stored Arrow schema is copied with the metadata."""
    kinds = [(column.physical_type, _annotation(column)) for column in old.schema]
    return {
        "store_schema": False,
        "use_deprecated_int96_timestamps": _has_int96(old),
        "store_decimal_as_integer": any(own["Type"] == "Decimal" and "INT" in physical for physical, own in kinds),
        "write_time_adjusted_to_utc": any(own["Type"] == "Time" and own["isAdjustedToUTC"] for _, own in kinds),
        "use_compliant_nested_type": not any(".list.item" in column.path for column in old.schema),
    }


def _storage_options(old: Any, new: Any, replaced: list[str]) -> dict[str, Any]:
    """The writer's options for compression and indexes. Pages of version 1 are those that every reader knows."""
    groups = row_groups(old)
    chunks = {column.path: groups[0].column(leaf) for leaf, column in enumerate(new.schema)}
    orders = {group.sorting_columns for group in groups}
    order = orders.pop() if len(orders) == 1 else ()
    still_sorted = not any(old.schema.column(key.column_index).path in replaced for key in order)
    return {
        "data_page_version": "1.0",
        "compression": {path: _CODECS.get(chunk.compression, "LZ4") for path, chunk in chunks.items()},
        "use_dictionary": [
            path for path, chunk in chunks.items() if any("DICTIONARY" in own for own in chunk.encodings)
        ],
        "write_page_index": any(chunk.has_offset_index for chunk in chunks.values()),
        "sorting_columns": order if order and still_sorted else None,
        "bloom_filter_options": {
            column.path: {"ndv": max(group.column(leaf).num_values for group in groups)}
            for leaf, column in enumerate(new.schema)
            if any(group.column(leaf).bloom_filter_offset for group in groups)
        },
    }


def _with_geometries(table: Any, old: Any) -> Any:
    """Arrow reads shapes as plain bytes. It writes them as shapes if they have the type of GeoArrow."""
    for column in old.schema:
        found, j = _annotation(column), table.schema.get_field_index(column.path)
        if found["Type"] in ("Geometry", "Geography") and j >= 0 and table.field(j).type == arrow().binary():
            described = {"crs": found.get("crs", "OGC:CRS84")}
            described |= {"edges": found.get("algorithm", "spherical")} if found["Type"] == "Geography" else {}
            kind = _geoarrow(json.dumps(described).encode())
            table = table.set_column(j, table.field(j).with_type(kind), kind.wrap_array(table.column(j)))
    return table


def _geoarrow(described: bytes) -> Any:
    class Shapes(arrow().ExtensionType):  # type: ignore[misc]
        def __arrow_ext_serialize__(self) -> bytes:
            return described

        @classmethod
        def __arrow_ext_deserialize__(cls, storage: Any, serialized: bytes) -> Any:
            return cls(storage, "geoarrow.wkb")

    return Shapes(arrow().binary(), "geoarrow.wkb")


def _as_floats(note: bytes, names: set[str]) -> bytes:
    """The note of pandas on its dtypes, in which some columns have become floats."""
    content = json.loads(note)
    for column in content.get("columns", ()):
        if column.get("field_name") in names:
            column.update(pandas_type="float64", numpy_type="float64", metadata=None)
    return json.dumps(content).encode()
