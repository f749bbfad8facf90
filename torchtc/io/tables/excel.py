"""Excel workbooks, read through openpyxl.

Saving with openpyxl would drop charts, pictures and the results of formulas. So a result is written into a copy of
the archive, in which only the changed cells of one sheet differ.
"""

import re
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from xml.dom import minidom

import numpy as np

from torchtc import checks
from torchtc.io.document import Document, Format, Reading
from torchtc.io.tables.grid import Grid, quoted
from torchtc.io.tables.sheet import Sheet, read_sheet
from torchtc.io.tables.table import check_table, document_of, exported, table_of
from torchtc.labels.columns import Column

_MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14
_WORKBOOK = "xl/workbook.xml"


class Worksheet(NamedTuple):
    """A sheet, and its part of the archive."""

    sheet: Sheet
    part: str


def _read(path: Path, reading: Reading) -> Document:
    openpyxl = checks.optional("openpyxl", "tables")
    with zipfile.ZipFile(path) as archive:
        reading.admit([sum(entry.file_size for entry in archive.infolist())], 1)
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if reading.key is not None and reading.key not in book.sheetnames:
            raise ValueError(f"it has no sheet {reading.key!r}. Its sheets: {', '.join(book.sheetnames)}")
        found, errors = {}, []
        for page in [book[reading.key]] if reading.key else book.worksheets:
            own = reading._replace(notes=[])
            try:
                found[page.title] = (_read_page(path, page, own), own.notes)
            except ValueError as error:
                errors.append(error)
    if not found:
        raise errors[0]
    gappy = [name for name, (document, _) in found.items() if np.isnan(document.values).any()]
    if len(names := gappy or list(found)) > 1:
        raise ValueError(f"it holds several tables; pick a sheet with --key. They are: {', '.join(names)}")
    document, notes = found[names[0]]
    reading.notes.extend(notes)
    document.meta.update(others=len(book.sheetnames) > 1, workbook=True)
    return document


def _read_page(path: Path, page: Any, reading: Reading) -> Document:
    page.reset_dimensions()  # the stated size may be wrong
    rows, cells = [], 0
    for row in page.iter_rows(values_only=True):
        reading.admit([cells := cells + len(row)], 8)
        rows.append([_typed(value) for value in row])
    width = max(map(len, rows), default=0)
    reading.admit((len(rows), width), 8)
    lines = (b"\t".join([*row, *[b""] * (width - len(row))] if any(row) else []) for row in rows)
    sheet = read_sheet(Grid(b"".join(line + b"\n" for line in lines), "\t"), reading)
    formulas = _formulas(path, page._worksheet_path)

    def locked(j: int) -> Any:
        return np.isin(sheet.rows, formulas.get(j, []))

    # A formula may rest on the gaps, so it is neither used nor filled. It can still be a label.
    derived = [j for j, own in enumerate(sheet.columns) if j and own.kind == "number" and locked(j).mean() > 0.5]
    columns = [Column(own.name, "other") if j in derived else own for j, own in enumerate(sheet.columns)]
    worksheet = Worksheet(sheet, page._worksheet_path)
    return document_of(
        columns, reading, sheet.contents, worksheet, lines=lambda row: sheet.rows[row] + 1, locked=locked
    )


def _typed(value: Any) -> bytes:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value % 1 > 0:
        # With no decimal mark, so that it agrees with whichever one the numbers that are stored as text have.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}".encode()
    text = "" if value is None else value.isoformat() if isinstance(value, date | time) else str(value)
    return quoted(" ".join(text.splitlines()).encode(), b"\t")


def _formulas(path: Path, part: str) -> dict[int, list[int]]:
    """The rows with a formula, by column."""
    with zipfile.ZipFile(path) as archive:
        content = archive.read(part)
    found: dict[int, list[int]] = {}
    if re.search(rb"<(\w+:)?f[ >/]", content):
        for i, row in _numbered(minidom.parseString(content).getElementsByTagNameNS("*", "row")).items():
            for j, cell in _numbered(row.getElementsByTagNameNS("*", "c")).items():
                found.setdefault(j, []).extend([i] * len(cell.getElementsByTagNameNS("*", "f")))
    return found


def _numbered(nodes: Any) -> dict[int, Any]:
    """Rows or cells by their place from 0. One with no reference follows the one before."""
    cell, numbered, place = checks.optional("openpyxl.utils.cell", "tables"), {}, -1
    for node in nodes:
        name = node.getAttribute("r")
        place = place + 1 if not name else (int(name) if name.isdigit() else cell.coordinate_to_tuple(name)[1]) - 1
        numbered[place] = node
    return numbered


def _write(path: Path, document: Document) -> None:
    table = table_of(document)
    if table is None or not isinstance(table.sheet, Worksheet) or document.source is None:
        _anew(path, document)
        return
    (sheet, part), (new, changed) = table.sheet, table.changes(document)
    cells = [(int(sheet.rows[i]), table.plan.values[k], float(new[i, k])) for i, k in np.argwhere(changed)]
    shares = {j for j, (_, after) in sheet.units.items() if "%" in after and not document.meta.get("companion")}
    with zipfile.ZipFile(document.source) as source, zipfile.ZipFile(path, "w") as target:
        for entry in source.infolist():
            content = source.read(entry)
            if entry.filename == part:
                content = _patched(content, cells, shares, styled=not document.meta.get("companion"))
            elif entry.filename == _WORKBOOK and b"fullCalcOnLoad" not in content:
                content = re.sub(rb"(<(\w+:)?calcPr)\b", rb'\1 fullCalcOnLoad="1"', content)  # results are now stale
            target.writestr(entry, content)


def _patched(content: bytes, cells: list[tuple[int, int, float]], percentages: set[int], *, styled: bool) -> bytes:
    """A sheet with other numbers in some cells. A new cell takes the style of the nearest one above it."""
    page, letter = minidom.parseString(content), checks.optional("openpyxl.utils.cell", "tables").get_column_letter
    (data,) = page.getElementsByTagNameNS("*", "sheetData")
    rows, prefix = _numbered(data.getElementsByTagNameNS("*", "row")), data.tagName.removesuffix("sheetData")

    def made(parent: Any, siblings: dict[int, Any], place: int, tag: str, name: str) -> Any:
        if place not in siblings:
            later = min((other for other in siblings if other > place), default=-1)
            siblings[place] = parent.insertBefore(
                page.createElementNS(data.namespaceURI, prefix + tag), siblings.get(later)
            )
        siblings[place].setAttribute("r", name)
        return siblings[place]

    def cells_of(i: int) -> dict[int, Any]:
        return _numbered(rows[i].getElementsByTagNameNS("*", "c")) if i in rows else {}

    for i, j, value in cells:
        row = made(data, rows, i, "row", str(i + 1))
        cell = made(row, cells_of(i), j, "c", f"{letter(j + 1)}{i + 1}")
        if cell.getElementsByTagNameNS("*", "f"):
            continue
        above = cells_of(i - 1).get(j)
        if (
            styled
            and not cell.hasAttribute("s")
            and above
            and above.hasAttribute("s")
            and above.getAttribute("t") in ("", "n")
        ):
            cell.setAttribute("s", above.getAttribute("s"))
        if not styled and cell.hasAttribute("s"):
            cell.removeAttribute("s")
        cell.childNodes.clear()
        cell.setAttribute("t", "inlineStr" if j in percentages and np.isfinite(value) else "n")
        for tag in (("is", "t") if j in percentages else ("v",)) if np.isfinite(value) else ():
            cell = cell.appendChild(page.createElementNS(data.namespaceURI, prefix + tag))
        if np.isfinite(value):
            cell.appendChild(page.createTextNode(f"{value:.8g}%" if j in percentages else f"{value:.10g}"))
    return page.toxml("utf-8")


def _anew(path: Path, document: Document) -> None:
    openpyxl, (names, columns) = checks.optional("openpyxl", "tables"), exported(document)
    book = openpyxl.Workbook()
    for i, row in enumerate([names] * any(names) + list(zip(*columns, strict=True)), 1):
        for j, value in enumerate(row, 1):
            plain = isinstance(value, int | float | date | None) and not (isinstance(value, datetime) and value.tzinfo)
            cell = book.active.cell(
                i, j, value if plain else openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", str(value))
            )
            cell.data_type = cell.data_type if plain else "s"  # never a formula
    book.save(path)


def _check(document: Document, suffix: str) -> None:
    checks.optional("openpyxl", "tables")
    check_table(document, suffix)
    table, shape = table_of(document), (*document.values.shape, 1)
    rows, columns = shape[:2] if table is None else (len(table.plan.cells(table.values)), len(table.columns))
    if rows >= _MOST_ROWS or columns > _MOST_COLUMNS:
        raise ValueError(
            f"A sheet holds {_MOST_ROWS} rows and {_MOST_COLUMNS} columns. Write .csv or .parquet instead."
        )


FORMATS = [Format("Excel", (".xlsx",), rb"PK\x03", _read, _write, _check, holds=("table",))]
