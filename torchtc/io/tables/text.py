"""CSV and TSV files as people save them: their encoding and their delimiter."""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtc.io.document import Document, Format, Reading
from torchtc.io.entries import Entries
from torchtc.io.tables.grid import Grid, quoted
from torchtc.io.tables.numbers import is_gap, is_number, spelled
from torchtc.io.tables.reading_back import entries_of_copy, entries_of_new
from torchtc.io.tables.sheet import Sheet, read_sheet
from torchtc.io.tables.table import Table, check_table, document_of, exported, table_of, wanted_cells

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class Saved(NamedTuple):
    """A sheet, and how its file was saved. Only UTF-16 and UTF-32 are an ``encoding``; other bytes stay as they are."""

    sheet: Sheet
    mark: bytes
    encoding: str
    hint: bytes


def _read(path: Path, reading: Reading) -> Document:
    reading.admit([path.stat().st_size], 1)
    content, mark, encoding, hint = _decoded(path.read_bytes())
    sheet = read_sheet(Grid(content, hint[4:5].decode() or _delimiter(content)), reading)
    saved = Saved(sheet, mark, encoding, hint)
    return document_of(sheet.columns, reading, sheet.contents, saved, lines=sheet.line, grows=True)


def _decoded(content: bytes) -> tuple[bytes, bytes, str, bytes]:
    """The text of a file, and the rest of :class:`Saved`."""
    mark, encoding = next(((m, e) for m, e in _MARKS.items() if content.startswith(m)), (b"", ""))
    if not mark and content[:200].count(0) > len(content[:200]) / 4:
        encoding = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    try:
        content = content[len(mark) :].decode(encoding).encode() if encoding else content[len(mark) :]
    except UnicodeDecodeError:
        content = b"\1"
    if re.search(rb"[\x01-\x08\x0e-\x19]|\0\0\0\0", content[:100_000] + content[-1000:]):
        raise ValueError("it is not text, or is cut off inside a character. Save it as CSV")
    hint = re.match(rb"sep=(.)\r?\n", content)
    return content[hint.end() if hint else 0 :].rstrip(b"\x1a"), mark, encoding, hint[0] if hint else b""


def _delimiter(content: bytes) -> str:
    """The first that splits most of the last lines with a digit. The first lines may be a long preamble."""
    sample = re.sub(rb'"[^"]*"', b"0", content[:500_000])
    lines = [line for line in sample.splitlines() if line.strip() and line[:1] != b"#"]
    numbered = [line for line in lines if re.search(rb"\d", line)]
    numbered = numbered[len(numbered) // 2 :]
    if lines and b"," not in lines[0] and all(re.fullmatch(rb"\s*-?\d+(,\d+)?\s*", line) for line in lines[1:]):
        return ";" if b"," in sample else "\t"  # one column, perhaps with decimal commas
    shares = {mark: sum(mark.encode() in line for line in numbered) for mark in "\t;|,"}
    common = [mark for mark, count in shares.items() if 2 * count > len(numbered)]
    # A mark that stands inside a label, as in R&amp;D, sets no number apart.
    rows = [line.decode(errors="replace") for line in numbered[:: 1 + len(numbered) // 50]]
    parting = [mark for mark in common if any(is_number(cell.strip()) for row in rows for cell in row.split(mark))]
    return next(iter(parting + common), max(shares, key=shares.__getitem__))


def _write(path: Path, document: Document) -> None:
    table, tabs = table_of(document), path.suffix.lower() == ".tsv"
    if table is None or not isinstance(table.sheet, Saved):
        names, cells_by_column = exported(document)
        path.write_bytes(
            delimited_text(
                [names] * any(names) + [*map(list, zip(*cells_by_column, strict=True))], b"\t" if tabs else b","
            )
        )
        return
    (sheet, mark, encoding, hint), (new, changed) = table.sheet, table.changes(document)
    delimiter, legacy = (
        sheet.grid.delimiter,
        not _is_utf8(sheet.grid.content) if any(map(any, sheet.units.values())) else False,
    )

    def cells(values: Any, j: int) -> list[bytes]:
        if table.holds_labels(j, document):
            rows = iter(sheet.rows[table.columns[j].examples(values[values == values])])
            return [_harmless(sheet.grid.typed(next(rows), j)) if value == value else b"" for value in values.tolist()]
        texts = spelled(values, sheet.decimal, *(() if document.meta.get("companion") else sheet.units[j]))
        encoded = [text.encode("cp1252" if legacy else "utf-8", "ignore") for text in texts]
        return [quoted(text, delimiter) for text in encoded] if sheet.decimal.encode() == delimiter else encoded

    texts = np.empty(new.shape, object)
    for k, j in enumerate(table.plan.values):
        texts[changed[:, k], k] = cells(new[changed[:, k], k], j)
    rows, columns = np.nonzero(changed)
    added = _added_rows(table, sheet, document, cells)
    content = sheet.grid.changed(
        sheet.rows[rows], np.array(table.plan.values)[columns], texts[changed], added, sheet.rows[-1]
    )
    if (other := _other_delimiter(path, document, sheet)) is not None:
        content, hint = _delimited(Grid(content, delimiter.decode()), other), b""
    path.write_bytes(mark + ((hint + content).decode().encode(encoding) if encoding else hint + content))


def _other_delimiter(path: Path, document: Document, sheet: Sheet) -> bytes | None:
    """The delimiter for a CSV file that is written as TSV, or the reverse."""
    tabs = path.suffix.lower() == ".tsv"
    if document.source is None or tabs == (document.source.suffix.lower() == ".tsv"):
        return None
    return b"\t" if tabs else b";" if sheet.decimal == "," else b","


def _added_rows(table: Table, sheet: Sheet, document: Document, cells: Any) -> Iterator[bytes]:
    """A line for each entry of a long table that had no row. It gets the labels that follow from its keys."""
    (values, labels), columns = table.additions(document), []
    for j in range(len(table.columns)):
        typed = {i: _harmless(sheet.grid.typed(sheet.rows[i], j)) for i in set(labels.get(j, ()))}
        own = [typed[i] for i in labels[j]] if j in labels else [b""] * len(values)
        columns.append(cells(values, j) if j in table.plan.values else own)
    return map(sheet.grid.delimiter.join, zip(*columns, strict=True))


def _harmless(cell: bytes) -> bytes:
    """A new cell that a spreadsheet would run as a formula gets an apostrophe."""
    text = cell.decode(errors="replace").strip().strip('"').strip()
    if not text.startswith(("=", "+", "-", "@")) or re.fullmatch(r"[-+][\d.,]+%?|[-+]\d\d:\d\d", text) or is_gap(text):
        return cell
    return b"\"'" + cell.lstrip()[1:] if cell.lstrip().startswith(b'"') else b"'" + cell


def delimited_text(rows: Iterable[Sequence[Any]], delimiter: bytes = b",") -> bytes:
    """A new file with these cells. ``None`` is a gap."""

    def cell(value: Any) -> bytes:
        text = b"" if value is None else quoted(str(value).encode(), delimiter)
        return _harmless(text) if isinstance(value, str) and not (is_number(value) and value[-1].isdigit()) else text

    return b"".join((delimiter.join(map(cell, row)) or b'""') + b"\n" for row in rows)


def _delimited(grid: Grid, delimiter: bytes) -> bytes:
    rows = ([grid.typed(i, j) for j in range(count)] for i, count in enumerate(grid.counts))
    lines = (delimiter.join(c if c.lstrip().startswith(b'"') else quoted(c, delimiter) for c in row) for row in rows)
    return grid.newline().join([*lines, b""])


def _is_utf8(content: bytes) -> bool:
    return content.decode(errors="replace").encode() == content


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    table, content = table_of(document), _decoded(path.read_bytes())[0]
    if table is None or not isinstance(table.sheet, Saved):
        yield entries_of_new(Grid(content, "\t" if path.suffix.lower() == ".tsv" else ","), document)
        return
    sheet = table.sheet.sheet
    grid = Grid(content, (_other_delimiter(path, document, sheet) or sheet.grid.delimiter).decode())
    yield entries_of_copy(grid, document, sheet, wanted_cells(document)[0])


FORMATS = [Format("CSV", (".csv", ".tsv"), None, _read, _write, check_table, _entries, holds=("table",))]
