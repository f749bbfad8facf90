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
from torchtc.io.entries import Block, Entries, Precision
from torchtc.io.records import Content
from torchtc.io.tables.parquet_copy import (
    arrow,
    changed_columns,
    exact_table,
    opened,
    refuse_lost_types,
    row_groups,
    write_copy,
)
from torchtc.io.tables.table import check_table, document_of, exported, table_of, wanted_cells

_SCHEMAS = re.compile(r"ARROW:.*|pandas|geo|r|huggingface|(org\.apache|parquet|writer|iceberg)\..*")


class Stored(NamedTuple):
    """An Arrow table, and the bytes of its file."""

    table: Any
    content: bytes


def _read(path: Path, reading: Reading) -> Document:
    reading.admit([path.stat().st_size], 1)
    with opened(content := path.read_bytes()) as file:
        reading.admit((file.metadata.num_rows, file.metadata.num_columns), 8)
        reading.admit([sum(group.total_byte_size for group in row_groups(file))], 1)
    if not len(table := exact_table(content)):
        raise ValueError("it has no rows")
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _column(name, values, reading)._replace(indexes=name in index and not name.startswith("__index"))
        for name, values in zip(table.column_names, table.columns, strict=True)
    ]
    return document_of(columns, reading, lambda j: table.column(j).to_pylist(), Stored(table, content))


def _column(name: str, values: Any, reading: Reading) -> Column:
    types, kind = arrow().types, values.type
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return Column(name, "number", _floats(values))
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return Column(name, "time", seconds_of(values.to_numpy()))
    if any(
        test(kind)
        for test in (types.is_dictionary, types.is_string, types.is_large_string, types.is_time, types.is_boolean)
    ):
        coded = values.cast(arrow().large_string()).combine_chunks().dictionary_encode()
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
    values = values.cast(arrow().string()) if arrow().types.is_decimal(values.type) else values
    return values.cast(arrow().float64(), safe=False).to_numpy(zero_copy_only=False)


def _write(path: Path, document: Document) -> None:
    table = table_of(document)
    if table is None or not isinstance(table.sheet, Stored):
        names, cells = exported(document)
        fresh = arrow().table(list(map(arrow().array, cells)), [name or str(j) for j, name in enumerate(names)])
        texts = {name.lower(): text for name, text in document.notes.items()}
        checks.optional("pyarrow.parquet", "tables").write_table(fresh.replace_schema_metadata(texts or None), path)
        return
    (old, content), (new, changed), columns = table.sheet, table.changes(document), {}
    for j, values, where in zip(table.plan.values, new.T, changed.T, strict=True):
        if document.is_companion:
            columns[j] = arrow().array(values, arrow().float64(), from_pandas=True)
        elif where.any() and table.holds_labels(j, document):
            rows, filled = np.arange(len(values)), where & (values == values)
            rows[filled] = table.columns[j].examples(values[filled])
            columns[j] = old.column(j).take(arrow().array(rows, mask=where & ~filled))
        elif where.any():
            fresh = _as_type(np.where(where, values, np.nan), old.field(j).type)
            columns[j] = checks.optional("pyarrow.compute", "tables").if_else(where, fresh, old.column(j))
    if columns:
        write_copy(path, content, old, columns, retyped=document.is_companion)
    else:
        path.write_bytes(content)


def _precision(kind: Any) -> Precision:
    if arrow().types.is_decimal(kind):
        step = 10.0**-kind.scale
        high = min(10.0**kind.precision - 1, 10.0**kind.precision * (1 - 1e-15)) * step
        return Precision(step, 1e-15, -high, high)
    return Precision.of(Declared(), _dtype(kind))


def _dtype(kind: Any) -> np.dtype[Any]:
    return np.dtype(f"f{kind.bit_width // 8}" if arrow().types.is_floating(kind) else str(kind))


def _as_type(values: Any, kind: Any) -> Any:
    gaps = np.isnan(values)
    if arrow().types.is_decimal(kind):
        return arrow().array(values.clip(*_precision(kind)[2:4]), mask=gaps).cast(kind)
    return arrow().array(in_dtype(np.where(gaps, 0, values), _dtype(kind)), kind, mask=gaps)


def _numbered(values: Any, numbers: dict[Any, float]) -> Any:
    return arrow().chunked_array([np.array([numbers.get(label, np.nan) for label in values.to_pylist()], float)])


def _bits(values: Any) -> Any:
    """What a column stores for each number, folded into 64 bits. A float cannot tell all of them apart."""
    array = values.combine_chunks()
    words = np.frombuffer(array.buffers()[1], f"u{min(8, array.type.bit_width // 8)}")
    width = max(1, array.type.bit_width // 64)
    return words[array.offset * width :][: len(array) * width].reshape(-1, width).sum(1, np.uint64)


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    """The columns that hold values, a row group at a time. All others must be as they were."""
    (wanted, columns), table = wanted_cells(document), table_of(document)
    stored = table.sheet if table is not None and isinstance(table.sheet, Stored) else None
    if stored is not None and (changed := changed_columns(stored.content, path, columns)):
        raise ValueError(f"the column {changed[0]!r} has changed, though nothing in it was filled")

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

    with opened(path) as file:
        ends = np.cumsum([0, *(file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))])

        @lru_cache(1)
        def groups(first: int, last: int) -> Any:
            return file.read_row_groups(range(first, last))

        def rows_of(start: int, stop: int) -> Any:
            first = int(np.searchsorted(ends, start, "right")) - 1
            return groups(first, int(np.searchsorted(ends, stop))).slice(start - ends[first], stop - start)

        written = entries(rows_of, file.metadata.num_rows)._replace(chunk=(len(columns), 1))
        if stored is not None and not document.is_companion:
            precisions = np.array(
                [(Precision() if j in labels else _precision(file.schema_arrow.field(j).type))[:4] for j in columns]
            )
            source = entries(lambda start, stop: stored.table.slice(start, stop - start), len(stored.table))
            written = written._replace(precision=Precision(*precisions.T[..., None]), source=source)
        yield written


def _parts(path: Path, document: Document) -> dict[str, Any]:
    """The metadata, the types and the Bloom filters."""
    with opened(path) as file:
        groups = row_groups(file)
        parts: dict[str, Any] = {"row groups": [group.num_rows for group in groups]}
        parts |= {
            f"metadata {name.decode(errors='replace')!r}": text for name, text in (file.metadata.metadata or {}).items()
        }
        parts |= {f"type of {field.name!r}": (str(field.type), field.metadata) for field in file.schema_arrow}
        for leaf, column in enumerate(file.schema):
            if any(group.column(leaf).bloom_filter_offset for group in groups):
                parts[f"Bloom filter of {column.path!r}"] = True
    return parts


def _notes(path: Path) -> notes.Notes:
    """The metadata of the file, but for the schemas that libraries keep there."""
    with opened(path) as file:
        found = {name.decode(errors="replace"): text for name, text in (file.metadata.metadata or {}).items()}
    return notes.of(**{name.capitalize(): text for name, text in found.items() if not _SCHEMAS.fullmatch(name)})


def _check(document: Document, suffix: str) -> None:
    arrow()
    check_table(document, suffix)
    if (table := table_of(document)) is not None and isinstance(table.sheet, Stored):
        refuse_lost_types(table.sheet.content, table.sheet.table)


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
        (Content.LABELS, Content.NOTES),
        notes=_notes,
    )
]
