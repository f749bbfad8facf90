"""Reading the cells of a text file or a worksheet back, at the places where they were to be written."""

from typing import Any

import numpy as np

from torchtc.io.document import Document
from torchtc.io.entries import Entries, Precision
from torchtc.io.tables.grid import Grid
from torchtc.io.tables.numbers import GAPS, parse_numbers
from torchtc.io.tables.sheet import Sheet
from torchtc.io.tables.table import source_table, table_of, wanted_cells

#: New cells get eight significant digits or more.
SPELLED = Precision(share=1e-7)


def entries_of_new(grid: Grid, document: Document) -> Entries:
    """Those of a new file, which holds every digit."""
    (wanted, columns), table = wanted_cells(document), table_of(document)
    rows = np.arange(table is not None and any(own.name for own in table.columns), len(grid.counts))
    found = np.stack([_numbers(grid.column(j, rows), ".", document, j) for j in columns], 1)
    # A sheet ends with its last cell that is not empty.
    return Entries.of(wanted, np.pad(found, ((0, max(0, len(wanted) - len(found))), (0, 0)), constant_values=np.nan))


def entries_of_copy(
    grid: Grid, document: Document, sheet: Sheet, wanted: Any, precision: Precision = SPELLED
) -> Entries:
    """Those of a copy of ``sheet``. What is stored is the text, and only cells whose text is new are parsed."""
    table = source_table(document)
    old, count, last = sheet.grid, len(sheet.rows), sheet.rows[-1]
    added = len(wanted) - count
    rows = np.append(sheet.rows, last + 1 + np.arange(added))
    if len(grid.counts) <= rows[-1]:
        raise ValueError(f"it has only {len(grid.counts)} rows")
    before = np.pad(table.cells(), ((0, added), (0, 0)), constant_values=np.nan)
    found, retyped, lost = before.copy(), np.ones(before.shape, bool), []
    for j, column in enumerate(table.columns):
        texts = grid.column(j, rows)
        differs = texts[:count] != old.column(j, sheet.rows)
        if j in table.plan.values:
            k = table.plan.values.index(j)
            retyped[:count, k] = differs
            if retyped[:, k].any():
                found[retyped[:, k], k] = _numbers(texts, sheet.decimal, document, j, retyped[:, k])
        elif differs.any():
            lost.append(f"column {column.name or j + 1!r}")
    around = old.used > 0
    around[sheet.rows] = False
    for i in np.flatnonzero(around).tolist():
        moved = i + added * (i > last)
        if moved >= len(grid.counts) or grid.row(moved)[: grid.used[moved]] != old.row(i)[: old.used[i]]:
            lost.append(f"row {i + 1}")
    source = Entries.of(wanted, before, np.zeros_like(retyped))
    return Entries.of(wanted, found, retyped, precision=precision, source=source, lost=lost)


def _numbers(texts: Any, decimal: str, document: Document, j: int, rows: Any = slice(None)) -> Any:
    """Those in some rows of a column. A label stands for the number of the readings that are spelled like it."""
    table = table_of(document)
    if table is None or not table.holds_labels(j, document):
        return parse_numbers(texts[rows], decimal, GAPS).values
    pairs = zip(texts.tolist(), table.columns[j].data.tolist(), strict=False)
    numbers = {text.lstrip(b"'"): number for text, number in pairs if number == number}
    return np.array([numbers.get(text.lstrip(b"'"), np.nan) for text in texts[rows].tolist()], float)
