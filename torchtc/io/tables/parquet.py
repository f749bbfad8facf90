"""Parquet, through PyArrow."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtc import checks
from torchtc.io.document import Document, Format, Reading
from torchtc.io.tables.table import check_table, document_of, exported, table_of
from torchtc.labels.columns import Column, coded_column
from torchtc.labels.times import seconds_of


class Stored(NamedTuple):
    """An Arrow table, and the compression of its file."""

    table: Any
    compression: str


def _read(path: Path, reading: Reading) -> Document:
    with checks.optional("pyarrow.parquet", "tables").ParquetFile(path) as file:
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        reading.admit((file.metadata.num_rows, file.metadata.num_columns), 8)
        reading.admit([sum(group.total_byte_size for group in groups)], 1)
        table = file.read()
    if not len(table):
        raise ValueError("it has no rows")
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _column(name, values, reading)._replace(indexes=name in index and not name.startswith("__index"))
        for name, values in zip(table.column_names, table.columns, strict=True)
    ]
    stored = Stored(table, groups[0].column(0).compression.replace("UNCOMPRESSED", "NONE").removesuffix("_RAW"))
    return document_of(columns, reading, lambda j: table.column(j).to_pylist(), stored)


def _column(name: str, values: Any, reading: Reading) -> Column:
    arrow = checks.optional("pyarrow", "tables")
    types, kind = arrow.types, values.type
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return Column(name, "number", values.cast(arrow.float64(), safe=False).to_numpy())
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return Column(name, "time", seconds_of(values.to_numpy()))
    if types.is_dictionary(kind) or types.is_string(kind) or types.is_large_string(kind) or types.is_time(kind):
        coded = values.cast(arrow.large_string()).combine_chunks().dictionary_encode()
        return coded_column(
            name,
            coded.indices.fill_null(-1).to_numpy(),
            coded.dictionary.to_pylist(),
            reading.dates,
            reading.notes.append,
        )
    return Column(name, "other")


def _write(path: Path, document: Document) -> None:
    arrow, parquet = checks.optional("pyarrow", "tables"), checks.optional("pyarrow.parquet", "tables")
    table = table_of(document)
    if table is None or not isinstance(table.sheet, Stored):
        names, columns = exported(document)
        parquet.write_table(
            arrow.table(list(map(arrow.array, columns)), [name or str(j) for j, name in enumerate(names)]), path
        )
        return
    (result, compression), (new, changed) = table.sheet, table.changes(document)
    for j, values, where in zip(table.plan.values, new.T, changed.T, strict=True):
        field = result.field(j)
        if document.meta.get("companion"):
            result = result.set_column(j, field.name, arrow.array(values, from_pandas=True))
        elif where.any():
            fresh = _as_type(np.where(where, values, np.nan), field.type)
            result = result.set_column(
                j, field, checks.optional("pyarrow.compute", "tables").if_else(where, fresh, result.column(j))
            )
    parquet.write_table(result, path, compression=compression)


def _as_type(values: Any, kind: Any) -> Any:
    arrow = checks.optional("pyarrow", "tables")
    if arrow.types.is_integer(kind):
        limits = np.iinfo(str(kind))
        values = values.round().clip(limits.min, limits.max - (limits.max >> 52))
    return arrow.array(values, from_pandas=True).cast(kind, safe=False)


def _check(document: Document, suffix: str) -> None:
    checks.optional("pyarrow", "tables")
    check_table(document, suffix)


FORMATS = [Format("Parquet", (".parquet", ".pq"), rb"PAR1", _read, _write, _check, holds=("table",))]
