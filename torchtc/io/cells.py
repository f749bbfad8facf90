"""Delimited text as people save it: its encoding, its delimiter, and how it spells numbers and gaps."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

Rows = list[list[str]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "-", "--", "–", "—", "?", "."}
# For each decimal mark: a number, whose thousands may be grouped.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?|[-+]?[iI]nf",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}


class Dialect(NamedTuple):
    """How a file was saved, so that it can be saved alike."""

    mark: bytes = b""
    encoding: str = "utf-8"
    delimiter: str = ","
    newline: str = "\n"
    hint: str = ""
    decimal: str = "."


def split(content: bytes, delimiter: str) -> tuple[Rows, Dialect]:
    """The cells of a file. ``delimiter`` wins if the content fits several."""
    mark, encoding = next(((m, e) for m, e in _MARKS.items() if content.startswith(m)), (b"", ""))
    if not encoding and b"\0" in content[:200]:
        encoding = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    # A wrong guess at a legacy code page does no harm: labels are written back in the same bytes.
    for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content[len(mark) :].decode(candidate)
            break
        except UnicodeDecodeError:
            text = "\0"
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ValueError("it is not text, or is cut off inside a character. Save it as CSV")
    hint = re.match(r"sep=(.)\r?\n", text)
    text = text[hint.end() if hint else 0 :].rstrip("\x1a")
    options = [hint[1]] if hint else ["\t", ";", "|", delimiter, ","]
    chosen = max(options, key=lambda option: _regularity(_rows(text[:100_000], option, strict=False)))
    newline = "\r\n" if "\r\n" in text else "\r" if "\r" in text else "\n"
    return _rows(text, chosen), Dialect(mark, candidate, chosen, newline, hint[0] if hint else "")


def join(rows: Iterable[list[str]], dialect: Dialect) -> bytes:
    """The file that holds these cells. A label that a spreadsheet would run as a formula gets an apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=dialect.delimiter, lineterminator=dialect.newline)
    writer.writerows(["'" + cell if _is_formula(cell) else cell for cell in row] for row in rows)
    return dialect.mark + (dialect.hint + text.getvalue()).encode(dialect.encoding)


def is_gap(cell: str) -> bool:
    """Whether a cell says that its value is missing."""
    return cell.strip().lower() in _GAPS


def is_number(cell: str, marks: str = ".,") -> bool:
    """Whether a cell is a number under one of the decimal ``marks``."""
    return any(_NUMBER[mark].fullmatch(_tidy(cell)) for mark in marks)


def to_number(cell: str, decimal: str) -> float:
    """The value of a cell; NaN for a gap."""
    if is_gap(cell):
        return float("nan")
    return float(re.sub(r"[., ']", lambda found: "." if found[0] == decimal else "", _tidy(cell)))


def to_cell(value: float, decimal: str) -> str:
    """A value to eight significant digits; nothing for NaN."""
    if np.isnan(value):
        return ""
    return np.format_float_positional(value, precision=8, fractional=False, trim="-").replace(".", decimal)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark of numeric cells, each given with its line."""
    only: dict[str, str] = {}
    doubtful = ""
    for line, cell in cells:
        fits = [mark for mark in ".," if is_number(cell, mark)]
        if len(fits) == 1:
            only.setdefault(fits[0], f"{cell.strip()!r} on line {line}")
        elif "," in cell or ("." in cell and delimiter == ";"):
            doubtful = doubtful or f"{cell.strip()!r} on line {line}"
    if len(only) == 2:
        raise ValueError(f"it mixes decimal points ({only['.']}) and decimal commas ({only[',']}). Use one of them")
    if doubtful and not only:
        raise ValueError(f"{doubtful} could have three decimals, or be in the thousands. Say which with --decimal")
    return next(iter(only), "," if delimiter == ";" else ".")


def _tidy(cell: str) -> str:
    return re.sub(r"[\u00a0\u202f]", " ", cell).replace("\u2212", "-").replace("\u2019", "'").strip()


def _is_formula(cell: str) -> bool:
    return cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number(cell) and not is_gap(cell)


def _rows(text: str, delimiter: str, *, strict: bool = True) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=strict)
    try:
        return list(reader)
    except csv.Error as error:
        if not strict:
            return []
        raise ValueError(f"line {reader.line_num} is not valid CSV ({error}); check its quotes") from None


def _regularity(rows: Rows) -> bool | float:
    """Whether most rows split into several cells."""
    widths = Counter(len(row) > 1 for row in rows if any(cell.strip() for cell in row))
    return widths[True] > widths[False]
