"""Parquet, through PyArrow."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtc import checks
from torchtc.core.arrays import in_dtype
from torchtc.frontend.labels.columns import Column, coded_column
from torchtc.frontend.labels.declared import Declared
from torchtc.frontend.labels.times import seconds_of
from torchtc.io import notes
from torchtc.io.document import Document, Format, Reading
from torchtc.io.entries import Block, Entries, Precision, checksum
from torchtc.io.tables.parquet_chunks import leaves_of, write_spliced
from torchtc.io.tables.table import check_table, document_of, exported, table_of, wanted_cells

# What is left are two kinds of LZ4, of which only the newer can be written.
_CODECS = {name: name for name in ("SNAPPY", "GZIP", "BROTLI", "ZSTD")} | {"UNCOMPRESSED": "NONE"}
_SCHEMAS = re.compile(r"ARROW:.*|pandas|geo|r|huggingface|(org\.apache|parquet|writer|iceberg)\..*")


class Stored(NamedTuple):
    """An Arrow table, and the bytes of its file."""

    table: Any
    content: bytes


def _arrow() -> Any:
    return checks.optional("pyarrow", "tables")


def _opened(source: Path | bytes) -> Any:
    """In nanoseconds, dates of 96 bits would wrap around beyond the year 2262."""
    source = _arrow().BufferReader(source) if isinstance(source, bytes) else source
    return checks.optional("pyarrow.parquet", "tables").ParquetFile(source, coerce_int96_timestamp_unit="us")


def _groups(file: Any) -> list[Any]:
    return [group for group in map(file.metadata.row_group, range(file.num_row_groups)) if group.num_rows]


def _read(path: Path, reading: Reading) -> Document:
    reading.admit([path.stat().st_size], 1)
    with _opened(content := path.read_bytes()) as file:
        reading.admit((file.metadata.num_rows, file.metadata.num_columns), 8)
        reading.admit([sum(group.total_byte_size for group in _groups(file))], 1)
        table = file.read()
    if not len(table):
        raise ValueError("it has no rows")
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _column(name, values, reading)._replace(indexes=name in index and not name.startswith("__index"))
        for name, values in zip(table.column_names, table.columns, strict=True)
    ]
    return document_of(columns, reading, lambda j: table.column(j).to_pylist(), Stored(table, content))


def _column(name: str, values: Any, reading: Reading) -> Column:
    arrow = _arrow()
    types, kind = arrow.types, values.type
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return Column(name, "number", _floats(values))
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return Column(name, "time", seconds_of(values.to_numpy()))
    if any(
        test(kind)
        for test in (types.is_dictionary, types.is_string, types.is_large_string, types.is_time, types.is_boolean)
    ):
        coded = values.cast(arrow.large_string()).combine_chunks().dictionary_encode()
        return coded_column(
            name,
            coded.indices.fill_null(-1).to_numpy(),
            coded.dictionary.to_pylist(),
            reading.dates,
            reading.notes.append,
        )
    return Column(name, "other")


def _floats(values: Any) -> Any:
    """A decimal goes by way of its digits, which gives the nearest float."""
    values = values.cast(_arrow().string()) if _arrow().types.is_decimal(values.type) else values
    return values.cast(_arrow().float64(), safe=False).to_numpy(zero_copy_only=False)


def _write(path: Path, document: Document) -> None:
    table = table_of(document)
    if table is None or not isinstance(table.sheet, Stored):
        names, cells = exported(document)
        fresh = _arrow().table(list(map(_arrow().array, cells)), [name or str(j) for j, name in enumerate(names)])
        texts = {name.lower(): text for name, text in document.meta.get("notes", {}).items()}
        checks.optional("pyarrow.parquet", "tables").write_table(fresh.replace_schema_metadata(texts or None), path)
        return
    (old, content), (new, changed), columns = table.sheet, table.changes(document), {}
    for j, values, where in zip(table.plan.values, new.T, changed.T, strict=True):
        if document.meta.get("companion"):
            columns[j] = _arrow().array(values, _arrow().float64(), from_pandas=True)
        elif where.any() and table.holds_labels(j, document):
            rows, filled = np.arange(len(values)), where & (values == values)
            rows[filled] = table.columns[j].examples(values[filled])
            columns[j] = old.column(j).take(_arrow().array(rows, mask=where & ~filled))
        elif where.any():
            fresh = _as_type(np.where(where, values, np.nan), old.field(j).type)
            columns[j] = checks.optional("pyarrow.compute", "tables").if_else(where, fresh, old.column(j))
    with path.open("wb") as file:
        if columns:
            retyped = bool(document.meta.get("companion"))
            write_spliced(file, content, _encoded(table.sheet, columns), list(columns), retyped=retyped)
        else:
            file.write(content)


def _encoded(stored: Stored, columns: dict[int, Any]) -> bytes:
    """A file of some columns alone, with the row groups and the compression that they have in their own."""
    arrow, leaves, groups = _arrow(), leaves_of(stored.content), _groups(_opened(stored.content))
    fields = [
        arrow.field(stored.table.field(j).name, column.type, stored.table.field(j).nullable or column.null_count > 0)
        for j, column in columns.items()
    ]
    table = arrow.table(list(columns.values()), arrow.schema(fields))
    chunks = [groups[0].column(leaves[j]) for j in columns]
    codecs = {field.name: _CODECS.get(chunk.compression, "LZ4") for field, chunk in zip(fields, chunks, strict=True)}
    indexed = any(chunk.has_offset_index for chunk in chunks)
    options = {"compression": codecs, "write_page_index": indexed, "store_schema": False}
    buffer, first = arrow.BufferOutputStream(), 0
    with checks.optional("pyarrow.parquet", "tables").ParquetWriter(buffer, table.schema, **options) as writer:
        for group in groups:
            writer.write_table(table.slice(first, group.num_rows), group.num_rows)
            first += group.num_rows
    return bytes(buffer.getvalue())


def _precision(kind: Any) -> Precision:
    if _arrow().types.is_decimal(kind):
        step = 10.0**-kind.scale
        high = min(10.0**kind.precision - 1, 10.0**kind.precision * (1 - 1e-15)) * step
        return Precision(step, 1e-15, -high, high)
    return Precision.of(Declared(), _dtype(kind))


def _dtype(kind: Any) -> np.dtype[Any]:
    return np.dtype(f"f{kind.bit_width // 8}" if _arrow().types.is_floating(kind) else str(kind))


def _as_type(values: Any, kind: Any) -> Any:
    arrow, gaps = _arrow(), np.isnan(values)
    if arrow.types.is_decimal(kind):
        return arrow.array(values.clip(*_precision(kind)[2:4]), mask=gaps).cast(kind)
    return arrow.array(in_dtype(np.where(gaps, 0, values), _dtype(kind)), kind, mask=gaps)


def _numbered(values: Any, numbers: dict[Any, float]) -> Any:
    return _arrow().chunked_array([np.array([numbers.get(label, np.nan) for label in values.to_pylist()], float)])


def _bits(values: Any) -> Any:
    """What a column stores for each number, folded into 64 bits. A float cannot tell all of them apart."""
    array = values.combine_chunks()
    words = np.frombuffer(array.buffers()[1], f"u{min(8, array.type.bit_width // 8)}")
    width = max(1, array.type.bit_width // 64)
    return words[array.offset * width :][: len(array) * width].reshape(-1, width).sum(1, np.uint64)


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    """The columns that hold values, a row group at a time."""
    (wanted, columns), table = wanted_cells(document), table_of(document)
    stored = table.sheet if table is not None and isinstance(table.sheet, Stored) else None

    # A label stands for the number that it was read as.
    labels = {
        j: dict(zip(table.contents(j), table.columns[j].data.tolist(), strict=True))
        for j in columns
        if table is not None and table.holds_labels(j, document)
    }

    def entries(rows_of: Callable[[int, int], Any], count: int) -> Entries:
        def block(index: tuple[slice, ...]) -> Block:
            start, stop, _ = index[1].indices(count)
            rows = rows_of(start, stop)
            parts = [_numbered(rows.column(j), labels[j]) if j in labels else rows.column(j) for j in columns[index[0]]]
            return Block(np.stack(list(map(_floats, parts))), stored and np.stack(list(map(_bits, parts))))

        return Entries(wanted.T, (len(columns), count), block)

    with _opened(path) as file:
        ends = np.cumsum([0, *(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))])

        @lru_cache(1)
        def groups(first: int, last: int) -> Any:
            return file.read_row_groups(range(first, last))

        def rows_of(start: int, stop: int) -> Any:
            first = int(np.searchsorted(ends, start, "right")) - 1
            return groups(first, int(np.searchsorted(ends, stop))).slice(start - ends[first], stop - start)

        written = entries(rows_of, file.metadata.num_rows)._replace(chunk=(len(columns), 1))
        if stored is not None and not document.meta.get("companion"):
            precisions = np.array(
                [(Precision() if j in labels else _precision(file.schema_arrow.field(j).type))[:4] for j in columns]
            )
            source = entries(lambda start, stop: stored.table.slice(start, stop - start), len(stored.table))
            written = written._replace(precision=Precision(*precisions.T[..., None]), source=source)
        yield written


def _parts(path: Path, document: Document) -> dict[str, Any]:
    """The metadata and the types, and the stored bytes of the columns that hold no values."""
    table = table_of(document)
    valued = {table.columns[j].name for j in table.plan.values} if table else set()
    with _opened(path) as file, path.open("rb") as raw:
        groups = _groups(file)
        parts: dict[str, Any] = {"row groups": [group.num_rows for group in groups]}
        parts |= {
            f"metadata {name.decode(errors='replace')!r}": text for name, text in (file.metadata.metadata or {}).items()
        }
        parts |= {f"type of {field.name!r}": (str(field.type), field.metadata) for field in file.schema_arrow}
        for leaf, column in enumerate(file.schema):
            chunks, sums = [group.column(leaf) for group in groups], []
            for chunk in chunks if column.path not in valued else ():
                raw.seek(min(filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset))))
                sums.append(checksum([raw.read(chunk.total_compressed_size)]))
            parts[f"column {column.path!r}"] = sums and (column.physical_type, str(column.logical_type), sums)
            parts[f"Bloom filter of {column.path!r}"] = bool(getattr(chunks[0], "bloom_filter_offset", None))
    return parts


def _notes(path: Path) -> notes.Notes:
    """The metadata of the file, but for the schemas that libraries keep there."""
    with _opened(path) as file:
        found = {name.decode(errors="replace"): text for name, text in (file.metadata.metadata or {}).items()}
    return notes.of(**{name.capitalize(): text for name, text in found.items() if not _SCHEMAS.fullmatch(name)})


def _check(document: Document, suffix: str) -> None:
    _arrow()
    check_table(document, suffix)


FORMATS = [
    Format(
        "Parquet",
        (".parquet", ".pq"),
        rb"PAR1",
        _read,
        _write,
        _check,
        _entries,
        _parts,
        ("table", "notes"),
        notes=_notes,
    )
]
