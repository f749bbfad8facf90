"""Reading the columns of a grid of typed cells."""

from typing import Any, NamedTuple

import numpy as np

from torchtc.frontend.labels.columns import Column, text_column
from torchtc.io.document import Reading
from torchtc.io.tables.body import find_body
from torchtc.io.tables.grid import Grid
from torchtc.io.tables.numbers import GAPS, decimal_mark, decoded, is_gap, is_number, parse_numbers
from torchtc.io.tables.table import as_cells

# So many of a column's cells tell whether it is meant to hold numbers.
_SAMPLE = 200


class Sheet(NamedTuple):
    """A grid, the rows of its table, its columns, and for each column of numbers what stands around them."""

    grid: Grid
    rows: Any
    columns: list[Column]
    decimal: str
    units: dict[int, tuple[str, str]]
    header: int | None

    def line(self, row: int) -> int:
        """The line of a row of the table."""
        return self.grid.line(self.rows[row])

    def remarks(self) -> str:
        """What stands around the table: titles, notices, comments, rows of units and totals."""
        around = self.grid.used > 0
        around[self.rows] = False
        lines = (
            [cell for cell in self.grid.row(i) if cell] for i in np.flatnonzero(around).tolist() if i != self.header
        )
        names = [column.name for column in self.columns if column.name]
        return "\n".join(self.grid.delimiter.decode().join(cells) for cells in lines if cells != names)

    def contents(self, j: int) -> list[Any]:
        """A column as plain values."""
        if self.columns[j].kind == "number" and not self.columns[j].named("id", "code"):
            return as_cells(self.columns[j].data)
        cells = (self.grid.typed(i, j).strip() for i in self.rows)
        return [decoded(c[1:-1].replace(b'""', b'"') if c[:1] == c[-1:] == b'"' else c) or None for c in cells]


def read_sheet(grid: Grid, reading: Reading) -> Sheet:
    """Find the table in a grid, and read each column as numbers, times or labels."""
    gaps = GAPS | {word.lower() for word in reading.gaps}
    names, rows, header = find_body(grid, gaps)
    reading.admit((len(rows), len(names)), 8)
    texts = [grid.column(j, rows) for j in range(len(names))]
    numeric = [j for j, cells in enumerate(texts) if _holds_numbers(cells, gaps)]

    def line(row: int) -> int:
        return grid.line(rows[row])

    decimal = reading.decimal or decimal_mark([texts[j] for j in numeric], grid.delimiter.decode(), line)
    columns, units, faults = [], {}, []
    for j, (name, cells) in enumerate(zip(names, texts, strict=True)):
        numbers = parse_numbers(cells, decimal, gaps) if j in numeric else None
        if numbers is not None and not numbers.bad.any():
            columns.append(Column(name, "number", numbers.values))
            units[j] = numbers.before, numbers.after
            continue
        column = text_column(name, cells, reading.dates, reading.notes.append)
        if numbers is not None and column.kind == "label" and not column.named("id", "code", "site", "remark"):
            row = int(numbers.bad.argmax())
            faults.append(
                (name or j + 1, f"{decoded(cells[row])!r} on line {line(row)} is not a number like the others")
            )
            column = Column(name, "other")
        if column.kind == "label":  # "none" is as likely to be a label like any other
            spellings, rows_of = np.unique(column.data, return_index=True)
            blank = [is_gap(decoded(cell), gaps - {"none"}) for cell in cells[rows_of[:_SAMPLE]]]
            column = column._replace(blank=np.isin(column.data, spellings[:_SAMPLE][blank]))
        columns.append(column)
    remedy = "Correct it, or name it with --missing-value if it marks a gap"
    if faults and not any(np.isfinite(columns[j].data).any() for j in units):
        raise ValueError(f"{faults[0][1]}. {remedy}")
    reading.notes.extend(f"The column {name!r} is not filled, since {fault}. {remedy}." for name, fault in faults)
    return Sheet(grid, rows, columns, decimal, units, header)


def _holds_numbers(cells: Any, gaps: frozenset[str]) -> bool:
    """Whether it is empty, or a fair share of it is numbers. A limit such as <0.5 counts as one."""
    written = cells[cells != b""]
    sample = [decoded(cell) for cell in written[:: 1 + len(written) // _SAMPLE]]
    sample = [cell.lstrip("<>≤≥= ") for cell in sample if not is_gap(cell, gaps)]
    return 4 * sum(map(is_number, sample)) >= len(sample)
