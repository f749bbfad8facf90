"""CSV and TSV files as people save them: their encoding and their delimiter."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtc.io import notes
from torchtc.io.document import Document, Format, Reading
from torchtc.io.encoding import WESTERN, encoding_of
from torchtc.io.entries import Entries
from torchtc.io.records import Content, Csv
from torchtc.io.tables.grid import Grid, quoted
from torchtc.io.tables.numbers import is_gap, is_number, spelled
from torchtc.io.tables.reading_back import entries_of_copy, entries_of_new
from torchtc.io.tables.sheet import Sheet, read_sheet
from torchtc.io.tables.table import Table, check_table, document_of, exported, source_table, table_of, wanted_cells

# A byte order mark, and Excel's line that names the delimiter; and the end mark of DOS.
_OPENING, _END = re.compile(rb"(\xef\xbb\xbf)?(sep=(.)\r?\n)?"), b"\x1a"
_KEEP = "surrogateescape"
# What makes a formula that begins with a sign do more than arithmetic: a function, or a link to another program.
_CALL = re.compile(r"=.*|.*(\w\(|\|).*", re.DOTALL)


class Saved(NamedTuple):
    """A sheet, which is in UTF-8, and how its file was saved."""

    sheet: Sheet
    mark: bytes
    encoding: str
    hint: bytes


def _read(path: Path, reading: Reading) -> Document:
    reading.admit([path.stat().st_size], 1)
    content = path.read_bytes()
    encoding = reading.encoding or encoding_of(content.rstrip(_END))
    content, mark, hint = _decoded(content, encoding or WESTERN, strictly=reading.encoding is not None)
    sheet = read_sheet(Grid(content, hint[4:5].decode() or _delimiter(content)), reading)
    # Lines in a code page may have been added to a file that begins with the mark of UTF-8.
    unknown = encoding is None or (reading.encoding is None and "\ufffd" in content.decode(errors="replace"))
    saved = Saved(sheet, mark, encoding or WESTERN, hint)
    document = document_of(sheet.columns, reading, sheet.contents, saved, lines=sheet.line, grows=True)
    meta = Csv(table=source_table(document), code_page_is_known=not unknown)
    return replace(document, meta=meta, notes=notes.of(Comment=sheet.remarks()))


def _decoded(content: bytes, encoding: str, *, strictly: bool = False) -> tuple[bytes, bytes, bytes]:
    """A file's table in UTF-8, and the mark and the hint before it. Bytes that stand for no character are kept."""
    try:
        content = content.decode(encoding, "strict" if strictly else _KEEP).encode(errors=_KEEP)
    except UnicodeError:
        raise ValueError(f"it is not {encoding} text, or is cut off inside a character. Check --encoding") from None
    if re.search(rb"[\x01-\x08\x0e-\x19]|\0\0\0\0", content[:100_000] + content[-1000:]):
        raise ValueError("it is not text. Save it as CSV, or name its encoding with --encoding")
    mark, hint = _OPENING.findall(content[:16])[0][:2]
    return content[len(mark + hint) :].rstrip(_END), mark, hint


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
    delimiter = sheet.grid.delimiter

    def cells(values: Any, j: int) -> list[bytes]:
        if table.holds_labels(j, document):
            rows = iter(sheet.rows[table.columns[j].examples(values[values == values])])
            return [_copy(sheet.grid.typed(next(rows), j)) if value == value else b"" for value in values.tolist()]
        bare = document.is_companion or not _can_spell("".join(sheet.units[j]), encoding)
        encoded = [text.encode() for text in spelled(values, sheet.decimal, *(() if bare else sheet.units[j]))]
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
    path.write_bytes((mark + hint + content).decode(errors=_KEEP).encode(encoding, _KEEP))


def _can_spell(unit: str, encoding: str) -> bool:
    """A unit is read in its normal form, which a code page may lack: the western one has µ, but not the Greek μ."""
    return unit.encode(encoding, "replace").decode(encoding) == unit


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
        typed = {i: _copy(sheet.grid.typed(sheet.rows[i], j)) for i in set(labels.get(j, ()))}
        own = [typed[i] for i in labels[j]] if j in labels else [b""] * len(values)
        columns.append(cells(values, j) if j in table.plan.values else own)
    return map(sheet.grid.delimiter.join, zip(*columns, strict=True))


def _copy(cell: bytes) -> bytes:
    """One more cell with a label that the file has. It is spelled alike, unless that would spread a call."""
    return _harmless(cell) if _CALL.fullmatch(cell.decode(errors="replace").strip().strip('"').strip()) else cell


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


@contextmanager
def _entries(path: Path, document: Document) -> Iterator[Entries]:
    table, content = table_of(document), path.read_bytes()
    if table is None or not isinstance(table.sheet, Saved):
        yield entries_of_new(Grid(content, "\t" if path.suffix.lower() == ".tsv" else ","), document)
        return
    sheet, content = table.sheet.sheet, _decoded(content, table.sheet.encoding)[0]
    grid = Grid(content, (_other_delimiter(path, document, sheet) or sheet.grid.delimiter).decode())
    yield entries_of_copy(grid, document, sheet, wanted_cells(document)[0])


FORMATS = [Format("CSV", (".csv", ".tsv"), None, _read, _write, check_table, _entries, holds=(Content.LABELS,))]
