"""CSV and TSV tables, wide (a matrix) or long (index columns, then a value).

Writing changes only the cells whose value changed, so titles, labels and observed cells stay as typed.
"""

import math
import re
from collections import Counter
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtc.io import cells
from torchtc.io.cells import Dialect, Rows, is_gap, is_number
from torchtc.io.document import Document, Format, Reading, require

_LABEL_NAMES = re.compile(r"|id|.*[ _]id|index|row|t|time|timestamp|date|year|month|week|day|hour|step|unnamed.*", re.I)

_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.I)


class Sheet(NamedTuple):
    """A table's cells, and where each entry of its array stands: row and column, or row -1 if it has no row."""

    rows: Rows
    dialect: Dialect
    places: Any
    values: Any
    levels: dict[int, list[str]] | None = None


def _read(path: Path, reading: Reading) -> Document:
    reading.admit([path.stat().st_size], 1)
    rows, dialect = cells.split(path.read_bytes(), "\t" if path.suffix.lower() == ".tsv" else ",")
    header, body, width = _body(rows)
    columns = [[rows[i][j] if j < len(rows[i]) else "" for i in body] for j in range(width)]
    names = [*(rows[header] if header is not None else []), *[""] * width]
    numeric = [j for j, column in enumerate(columns) if _is_numeric(column, names[j], body)]
    if not numeric:
        raise ValueError("it has no column of numbers")
    found = [(i + 1, cell) for j in numeric for i, cell in zip(body, columns[j], strict=True) if not is_gap(cell)]
    decimal = reading.decimal or cells.decimal_mark(found, dialect.delimiter)
    for line, cell in found:
        if not is_number(cell, decimal):
            raise ValueError(f"{cell!r} on line {line} is not a number with the decimal mark {decimal!r}")
    dialect = dialect._replace(decimal=decimal)
    # The value is the last numeric column; the indices stand before it or, if it is the only one, anywhere.
    index = (
        list(range(numeric[-1]))
        if numeric[-1] > 1 or len(numeric) > 1
        else [j for j in range(width) if j not in numeric]
    )
    levels = {j: _levels(columns[j], decimal) for j in index}
    if reading.table == "long" or (reading.table is None and _is_long({j: columns[j] for j in index}, levels, numeric)):
        sheet = _long(rows, dialect, body, levels, numeric[-1], reading)
    else:
        if header is not None and len(numeric) > 1 and numeric[0] == 0 and _is_label(columns[0], names[0], decimal):
            numeric = numeric[1:]
        values = np.array([[cells.to_number(cell, decimal) for cell in columns[j]] for j in numeric]).T
        sheet = Sheet(rows, dialect, np.stack(np.meshgrid(body, numeric, indexing="ij"), -1), values)
    return Document(sheet.values.copy(), meta={"sheet": sheet})


def _body(rows: Rows) -> tuple[int | None, list[int], int]:
    """The header's row, the rows of data, and the number of columns."""
    used = {
        i: max(j for j, cell in enumerate(row) if cell.strip()) + 1
        for i, row in enumerate(rows)
        if "".join(row).strip()
    }
    if not used:
        raise ValueError("it is empty")
    full = Counter(len(rows[i]) for i in used).most_common(1)[0][0]
    # Titles above, and notes below, are text in fewer cells than the table has.
    remarks = {
        i
        for i, length in used.items()
        if rows[i][0].startswith("#")
        or (full > 1 and (length == 1 or len(rows[i]) < full - 1) and _is_text(rows[i][0]))
    }
    table = [i for i in used if i not in remarks]
    if not table:
        raise ValueError("it has no rows of numbers")
    header = table[0] if len(table) > 1 and _is_header(rows[table[0]], [rows[i] for i in table[1:]]) else None
    first = table[0] if header is None else header + 1
    labelled = _is_text(rows[table[-1]][0])
    while header is not None and first < table[-1] and _is_subheading(rows[first], rows[first + 1 :], labelled):
        first += 1
    # A label whose cells are all empty is a row of data, unless a blank row sets it apart below the table.
    last = table[-1]
    while last + 1 in remarks and len(rows[last + 1]) == full:
        last += 1
    body = [i for i in used if first <= i <= last and (i not in remarks or len(rows[i]) == full)]
    body = [i for i in body if rows[i][0][:1] != "#" and not any(_SUMMARY.fullmatch(c.strip()) for c in rows[i])]
    width = max(used[i] for i in table)
    short = [i for i in body if len(rows[i]) < min(width, full)]
    # Some programs leave out empty cells at the end of a row. If only the last line does, it was cut off.
    for i in [i for i in body if used[i] > full] + (short if short == [len(rows) - 1] else []):
        raise ValueError(f"line {i + 1} has {len(rows[i])} cells, and the others {full}; is it cut off or misquoted?")
    return header, body, width


def _is_text(cell: str) -> bool:
    return not is_gap(cell) and not is_number(cell)


def _is_subheading(row: list[str], below: Rows, labelled: bool) -> bool:
    """Whether a row below the header holds units or more names: no number, and no label that is followed by gaps."""
    if any(map(is_number, row)):
        return False
    filled = [cell for cell in row if not is_gap(cell)]
    # A date, a label that comes again, or a spreadsheet's error marks a row of data, whose value is merely bad.
    recurs = any(cell == other and _is_text(cell) for later in below for cell, other in zip(row, later, strict=False))
    if filled and (recurs or row[0].strip()[:1].isdigit() or any(re.fullmatch(r"#.+[!?]", cell) for cell in filled)):
        return False
    return (
        len(filled) == len(row)
        or (is_gap(row[0]) and (labelled or bool(filled)))
        or any(cell.strip()[0] in "([" for cell in filled)
    )


def _is_header(row: list[str], below: Rows) -> bool:
    numeric = [j for j in range(len(row)) if 2 * sum(_is_text(r[j]) for r in below if j < len(r)) < len(below)]
    if any(_is_text(row[j]) for j in numeric):
        return True
    # Numbers head the columns if the corner above the labels is empty, or if they count up, as years do.
    labelled = 0 not in numeric
    heads = [row[j].strip() for j in numeric if row[j].strip()]
    if labelled and not row[0].strip():
        return True
    counts = len(heads) > 2 and all(head.isdigit() for head in heads) and _counts_up([float(head) for head in heads])
    return counts and (labelled or any(not cell.strip().isdigit() for r in below for cell in r if is_number(cell)))


def _counts_up(values: list[float]) -> bool:
    steps = [b - a for a, b in pairwise(values)]
    return len(steps) > 1 and steps[0] > 0 and all(math.isclose(step, steps[0]) for step in steps)


def _is_numeric(column: list[str], name: str, lines: list[int]) -> bool:
    texts = [(line + 1, cell) for line, cell in zip(lines, column, strict=True) if _is_text(cell)]
    numbers = sum(map(is_number, column))
    if texts and numbers > len(texts):
        raise ValueError(
            f"{texts[0][1]!r} on line {texts[0][0]} is not a number. Correct it, or empty it to mark a gap"
        )
    return not texts and bool(numbers or name.strip())


def _is_label(column: list[str], name: str, decimal: str) -> bool:
    if any(map(is_gap, column)):
        return False
    return bool(_LABEL_NAMES.fullmatch(name.strip())) or _counts_up([cells.to_number(cell, decimal) for cell in column])


def _levels(column: list[str], decimal: str) -> list[str]:
    """The distinct labels: in order of size for numbers and ISO dates, and otherwise as they first appear."""
    labels = list(dict.fromkeys(cell.strip() for cell in column))
    if all(is_number(label, decimal) for label in labels):
        return sorted(labels, key=lambda label: cells.to_number(label, decimal))
    return sorted(labels) if all(re.match(r"\d{4}-\d\d|\d\d:\d\d", label) for label in labels) else labels


def _is_long(index: dict[int, list[str]], levels: dict[int, list[str]], numeric: list[int]) -> bool:
    holes = any(not cell.strip() or (j in numeric and is_gap(cell)) for j, column in index.items() for cell in column)
    if len(index) < 2 or holes or any(len(levels[j]) == len(column) for j, column in index.items()):
        return False
    if len(numeric) == 1 or 2 * len(index[0]) >= math.prod(map(len, levels.values())):
        return True
    if len(index) > 3 or not all(cell.strip().isdigit() for j in numeric[:-1] for cell in index[j]):
        return False
    raise ValueError("its first columns could be indices or values. Say which with --table long or --table wide")


def _long(
    rows: Rows, dialect: Dialect, body: list[int], levels: dict[int, list[str]], column: int, reading: Reading
) -> Sheet:
    shape = [len(labels) for labels in levels.values()]
    if not shape:
        raise ValueError("a long table needs index columns beside its value")
    reading.admit(shape, 24)
    values, places = np.full(shape, np.nan), np.full((*shape, 2), (-1, column))
    positions = {j: {label: i for i, label in enumerate(labels)} for j, labels in levels.items()}
    for i in body:
        row = rows[i] + [""] * (len(levels) + 1)
        index = tuple(position[row[j].strip()] for j, position in positions.items())
        if places[index][0] >= 0:
            raise ValueError(f"lines {places[index][0] + 1} and {i + 1} have the same indices. Keep one of them")
        values[index], places[index] = cells.to_number(row[column], dialect.decimal), (i, column)
    return Sheet(rows, dialect, places, values, levels)


def _write(path: Path, document: Document) -> None:
    values, sheet = np.asarray(document.values), _sheet(document)
    tabs = path.suffix.lower() == ".tsv"
    if sheet is None:
        rows = [["" if v != v else str(v) for v in row] for row in values.reshape(len(values), -1)]
        path.write_bytes(cells.join(rows, Dialect(delimiter="\t" if tabs else ",")))
        return
    rows, dialect = [list(row) for row in sheet.rows], sheet.dialect
    if document.source is not None and tabs != (document.source.suffix.lower() == ".tsv"):
        dialect = dialect._replace(delimiter="\t" if tabs else ";" if dialect.decimal == "," else ",", hint="")
    changed = (values != sheet.values) & ~(np.isnan(values) & np.isnan(sheet.values))
    end, added = sheet.places[..., 0].max() + 1, []
    for index in map(tuple, np.argwhere(changed)):
        (i, j), cell = sheet.places[index], cells.to_cell(values[index], dialect.decimal)
        if i < 0:
            labels = {c: names[n] for (c, names), n in zip((sheet.levels or {}).items(), index, strict=True)}
            added.append([text for _, text in sorted((labels | {j: cell}).items())])
        else:
            rows[i] += [""] * (j + 1 - len(rows[i]))
            rows[i][j] = cell
    path.write_bytes(cells.join([*rows[:end], *added, *rows[end:]], dialect))


def label_column(document: Document, name: str) -> Any:
    """The numbers or ISO dates in the column of a wide table that is headed ``name``; ``None`` if there is none."""
    sheet = _sheet(document)
    if sheet is None or sheet.levels is not None:
        return None
    lines = sheet.places[:, 0, 0]
    columns = [j for row in sheet.rows[: lines[0]] for j, cell in enumerate(row) if cell.strip() == name]
    if not columns:
        return None
    labels = [sheet.rows[i][columns[0]].strip() for i in lines]
    if all(is_number(label, sheet.dialect.decimal) for label in labels):
        return np.array([cells.to_number(label, sheet.dialect.decimal) for label in labels])
    try:
        return np.array([datetime.fromisoformat(label.replace("/", "-").replace("Z", "+00:00")) for label in labels])
    except ValueError as error:
        raise ValueError(
            f"--coords: the column {name!r} must hold numbers, or dates as 2024-03-01 12:00 ({error})."
        ) from None


def _sheet(document: Document) -> Sheet | None:
    sheet: Sheet | None = document.meta.get("sheet")
    return sheet if sheet is not None and sheet.values.shape == document.values.shape else None


def _check(document: Document, suffix: str) -> None:
    require(document, suffix, _sheet(document) is not None or document.values.ndim <= 2, "a matrix")


FORMATS = [Format("CSV", (".csv", ".tsv"), None, _read, _write, _check)]
