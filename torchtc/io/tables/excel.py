"""Excel workbooks, read through openpyxl.

Saving with openpyxl would drop charts, pictures and the results of formulas. So a result is written into a copy of
the archive, in which only the changed cells of one sheet differ.
"""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchtc import checks
from torchtc.core.arrays import refuse_dense
from torchtc.frontend.labels.columns import Column
from torchtc.io import notes
from torchtc.io.document import Document, Format, Reading
from torchtc.io.entries import Entries, checksum
from torchtc.io.records import Content, Workbook
from torchtc.io.tables import sheet_xml
from torchtc.io.tables.grid import Grid, quoted
from torchtc.io.tables.reading_back import SPELLED, entries_of_copy, entries_of_new
from torchtc.io.tables.sheet import Sheet, read_sheet
from torchtc.io.tables.table import Table, check_table, document_of, exported, source_table, table_of

_MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14
_WORKBOOK, _CORE = "xl/workbook.xml", "docProps/core.xml"
# How Excel writes a carriage return in a cell. openpyxl leaves it so.
_RETURN = "_x000D_"
_PROPERTIES = {"Comment": "description", "Title": "title", "Subject": "subject"}
# Excel stores a duration in days. It is read in seconds, and openpyxl rounds it to milliseconds.
_DAY, _MILLISECOND = 86_400, 1e-3


class Page(NamedTuple):
    """The cells of a sheet as text.

    Attributes:
        styles: The style of each cell that holds a number or a duration, and −1 elsewhere.
        durations: The columns that hold durations.
        dated, timed: The styles that show a number as a date or a duration, and those for durations alone.
    """

    grid: Grid
    styles: Any
    durations: set[int]
    dated: set[int]
    timed: set[int]


class Worksheet(NamedTuple):
    """A table, the page that it stands on, and its part of the archive.

    Attributes:
        formulas, locked: True for the cells that a formula gives, and for those together with the merged ones.
    """

    sheet: Sheet
    page: Page
    title: str
    part: str
    formulas: Any
    locked: Any
    merges: list[sheet_xml.Span]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        yield checks.optional("openpyxl", "tables").load_workbook(file, read_only=True, data_only=True)


def _part(path: Path, name: str) -> bytes:
    with zipfile.ZipFile(path) as archive:
        return archive.read(name)


def _read(path: Path, reading: Reading) -> Document:
    with zipfile.ZipFile(path) as archive:
        reading.admit([sum(entry.file_size for entry in archive.infolist())], 1)
        parts = archive.namelist()
    with _opened(path) as book:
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
    gappy = [name for name, (document, _) in found.items() if _has_gaps(document)]
    if len(names := gappy or list(found)) > 1:
        raise ValueError(f"it holds several tables; pick a sheet with --key. They are: {', '.join(names)}")
    document, remarks = found[names[0]]
    reading.notes.extend(remarks)
    commented = any(re.match(r"xl/(threaded)?comments", name, re.IGNORECASE) for name in parts)
    meta = Workbook(
        table=source_table(document), has_other_sheets=len(book.sheetnames) > 1, has_cell_comments=commented
    )
    return replace(document, meta=meta, notes=notes.of(Comment=meta.table.sheet.sheet.remarks()))


def _has_gaps(document: Document) -> bool:
    return bool(np.isnan(document.values).any(where=True if document.region is None else document.region))


def _read_page(path: Path, source: Any, reading: Reading) -> Document:
    content = _part(path, source._worksheet_path)
    merges = sheet_xml.merged(content)
    page = _page(source, merges, reading)
    sheet = read_sheet(page.grid, reading)
    formulas = _covered([span for span, _ in sheet_xml.formulas(content)], page)
    locked = formulas | _covered(merges, page)
    # A formula may rest on the gaps, so it is neither used nor filled. It can still be a label.
    derived = formulas[sheet.rows].mean(0) > 0.5
    columns = [
        Column(own.name, "other") if j and own.kind == "number" and derived[j] else own
        for j, own in enumerate(sheet.columns)
    ]
    worksheet = Worksheet(sheet, page, source.title, source._worksheet_path, formulas, locked, merges)
    return document_of(
        columns,
        reading,
        sheet.contents,
        worksheet,
        lines=lambda row: sheet.rows[row] + 1,
        locked=lambda j: locked[sheet.rows, j],
    )


def _page(source: Any, merges: Sequence[sheet_xml.Span], reading: Reading, length: int = 0) -> Page:
    """A merged cell is repeated in each of its rows. There are at least ``length`` rows."""
    source.reset_dimensions()  # the stated size may be wrong
    rows, styles, durations, cells = [], [], set(), 0
    for row in source.iter_rows():
        reading.admit([cells := cells + len(row)], 8)
        values = [cell.value for cell in row]
        while values and values[-1] is None:  # cells that have only a style may reach to the edge of the sheet
            values.pop()
        durations |= {j for j, value in enumerate(values) if isinstance(value, timedelta)}
        for j in durations:  # a number among durations only lacks their format
            if j < len(values) and type(values[j]) in (int, float):
                values[j] *= _DAY
        rows.append(list(map(_typed, values)))
        styles.append(
            [cell._style_id if type(cell.value) in (int, float, timedelta) else -1 for cell in row[: len(values)]]
        )
    rows, width = rows + [[]] * (length - len(rows)), max(map(len, rows), default=0)
    refuse_dense("its sheet", (len(rows), width), cells, "Delete the stray cells far from the table")
    reading.admit((len(rows), width), 8)
    texts, table = np.full((len(rows), width), b"", object), np.full((len(rows), width), -1, np.int32)
    for i, (typed, styled) in enumerate(zip(rows, styles, strict=False)):
        texts[i, : len(typed)], table[i, : len(typed)] = typed, styled
    for span in merges:
        if (cells_merged := texts[span]).size:
            cells_merged[1:, 0] = cells_merged[0, 0]
    lines = (b"\t".join(row if any(row) else []) + b"\n" for row in texts.tolist())
    book = source.parent
    return Page(Grid(b"".join(lines), "\t"), table, durations, book._date_formats, book._timedelta_formats)


def _covered(spans: Sequence[sheet_xml.Span], page: Page) -> Any:
    covered = np.zeros(page.styles.shape, bool)
    for span in spans:
        covered[span] = True
    return covered


def _typed(value: Any) -> bytes:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value % 1 > 0:
        # With no decimal mark, so that it agrees with whichever one the numbers that are stored as text have.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}".encode()
    text = "" if value is None else value.isoformat() if isinstance(value, date | time) else str(value)
    return quoted(text.replace(_RETURN, "\r").encode(), b"\t")


def _changes(table: Table, document: Document) -> tuple[Any, Any, int]:
    """As :meth:`Table.changes`, without the cells that cannot take a value, and how many of those there were."""
    own, (new, changed) = table.sheet, table.changes(document)
    locked = own.formulas if document.is_companion else own.locked
    locked = locked[own.sheet.rows][:, table.plan.values]
    return np.where(locked, table.cells(), new), changed & ~locked, int((changed & locked).sum())


def _write(path: Path, document: Document) -> None:
    table, companion = table_of(document), document.is_companion
    if table is None or not isinstance(table.sheet, Worksheet) or document.source is None:
        _anew(path, document)
        return
    page, part, (new, changed, refused) = table.sheet.page, table.sheet.part, _changes(table, document)
    if refused and not companion:
        warnings.warn(
            f"{refused} cells are merged or hold a formula, so {path.name} has them as they were.", stacklevel=2
        )

    def fitting(j: int, style: int) -> bool:
        if table.holds_labels(j, document):
            return style > 0
        return not companion and (style in page.timed if j in page.durations else style > 0 and style not in page.dated)

    cells = [
        cell
        for j, values, where in zip(table.plan.values, new.T, changed.T, strict=True)
        for cell in (
            _labels(table, j, values, where)
            if table.holds_labels(j, document)
            else _cells(table.sheet, j, values, where, bare=companion)
        )
    ]
    with zipfile.ZipFile(document.source) as source, zipfile.ZipFile(path, "w") as target:
        for entry in source.infolist():
            content = source.read(entry)
            if entry.filename == part and cells:
                content = sheet_xml.patched(content, cells, fitting)
            elif entry.filename == _WORKBOOK:
                content = _recalculating(content)
            target.writestr(entry, content)


def _cells(worksheet: Worksheet, j: int, values: Any, changed: Any, *, bare: bool) -> Iterator[sheet_xml.Cell]:
    """The new cells of a column. Unless they are ``bare`` numbers, each is like the nearest number above it."""
    sheet, page = worksheet.sheet, worksheet.page
    rows, styles, timed = sheet.rows[changed], page.styles[sheet.rows, j], j in page.durations and not bare
    examples = np.flatnonzero(np.isin(styles, list(page.timed)) if timed else (styles >= 0) & (not bare))
    nearest = np.maximum(np.searchsorted(examples, np.flatnonzero(changed)) - 1, 0)
    shown = styles[examples[nearest]] if len(examples) else np.zeros(len(rows), int)
    form = "{:.8g}%" if not bare and "%" in sheet.units[j][1] else "{:.12g}"
    for i, value, style in zip(
        rows.tolist(), (values[changed] / (_DAY if timed else 1)).tolist(), shown.tolist(), strict=True
    ):
        yield sheet_xml.Cell(i, j, form.format(value) if value == value else "", style)


def _labels(table: Table, j: int, values: Any, changed: Any) -> Iterator[sheet_xml.Cell]:
    """The new cells of a column of classes. Each is like the first one with its label, be that text or a number."""
    sheet, styles = table.sheet.sheet, table.sheet.page.styles[:, j]
    examples, filled = np.full(len(values), -1), changed & (values == values)
    examples[filled] = sheet.rows[table.columns[j].examples(values[filled])]
    for i, example in zip(sheet.rows[changed].tolist(), examples[changed].tolist(), strict=True):
        text = "" if example < 0 else sheet.grid.row(example)[j]
        yield sheet_xml.Cell(i, j, text, max(0, int(styles[example])), label=styles[example] < 0)


def _recalculating(workbook: bytes) -> bytes:
    """The results of formulas are now stale."""
    if b"fullCalcOnLoad" in workbook:
        return workbook
    return re.sub(rb"(<(\w+:)?calcPr)\b", rb'\1 fullCalcOnLoad="1"', workbook)


def _anew(path: Path, document: Document) -> None:
    openpyxl, (names, columns) = checks.optional("openpyxl", "tables"), exported(document)
    book = openpyxl.Workbook()
    for i, row in enumerate([names] * any(names) + list(zip(*columns, strict=True)), 1):
        for j, value in enumerate(row, 1):
            if isinstance(value, int | float | Decimal) and not isinstance(value, bool) and math.isfinite(value):
                book.active.cell(i, j, str(value)).data_type = "n"  # openpyxl would cut a number to 16 digits
            elif isinstance(value, bool | date | None) and not (isinstance(value, datetime) and value.tzinfo):
                book.active.cell(i, j, value)
            else:  # text is never a formula
                book.active.cell(i, j, openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", str(value))).data_type = "s"
    for name, text in notes.fitted(document.notes, _PROPERTIES).items():
        setattr(book.properties, name, openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", text))
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w") as target:
        for entry in source.infolist():  # a reader of XML would turn a bare carriage return into a line feed
            target.writestr(entry, source.read(entry).replace(b"\r", b"&#13;"))


def _notes(path: Path) -> notes.Notes:
    with zipfile.ZipFile(path) as archive:
        found = ElementTree.fromstring(archive.read(_CORE) if _CORE in archive.namelist() else "<none/>")
    return notes.of(**{name: found.findtext(f"{{*}}{own}") for name, own in _PROPERTIES.items()})


def _check(document: Document, suffix: str) -> None:
    checks.optional("openpyxl", "tables")
    check_table(document, suffix)
    table, shape = table_of(document), (*document.values.shape, 1)
    rows, columns = shape[:2] if table is None else (len(table.plan.cells(table.values)), len(table.columns))
    if rows >= _MOST_ROWS or columns > _MOST_COLUMNS:
        raise ValueError(
            f"A sheet holds {_MOST_ROWS} rows and {_MOST_COLUMNS} columns. Write .csv or .parquet instead."
        )


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    table = table_of(document)
    with _opened(path) as book:
        if table is None or not isinstance(table.sheet, Worksheet) or document.source is None:
            yield entries_of_new(_page(book.worksheets[0], (), Reading.back()).grid, document)
            return
        own, companion = table.sheet, document.is_companion
        page = _page(book[own.title], () if companion else own.merges, Reading.back(), len(own.page.styles))
    precision = SPELLED._replace(step=np.isin(table.plan.values, list(page.durations)) * _MILLISECOND)
    entries = entries_of_copy(page.grid, document, own.sheet, _changes(table, document)[0], precision)
    yield entries._replace(lost=()) if companion else entries


def _parts(path: Path, document: Document) -> dict[str, Any]:
    table = table_of(document)
    if table is None:  # values of another shape go into a new workbook
        return {"other contents": path == document.source}
    with zipfile.ZipFile(path) as archive:
        parts: dict[str, Any] = {f"part {entry.filename}": entry.CRC for entry in archive.infolist()}
        content = archive.read(table.sheet.part)
        if _WORKBOOK in archive.namelist():
            parts[f"part {_WORKBOOK}"] = _recalculating(archive.read(_WORKBOOK))
    parts[f"part {table.sheet.part}"] = checksum([sheet_xml.around_cells(content)])
    return parts | {"formulas": sheet_xml.formulas(content)}


FORMATS = [
    Format(
        "Excel",
        (".xlsx",),
        rb"PK\x03",
        _read,
        _write,
        _check,
        _entries,
        _parts,
        (Content.LABELS, Content.NOTES),
        notes=_notes,
    )
]
