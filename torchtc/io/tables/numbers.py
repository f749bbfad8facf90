"""How people spell numbers and gaps in a table's cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from torchtc.frontend.labels.times import factorised, matrix_of

_WORDS = ["na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n", "none", "missing"]
GAPS = frozenset(["", *_WORDS, "-", "--", "---", "–", "—", "?", ".", "..", "...", ":"])
# What a spreadsheet shows for a formula that failed, in any language: #DIV/0!, #NAME?, #¡VALOR!, #NV, Err:502.
_ERROR = re.compile(r"#[¡¿]?[^\W\da-z][^\sa-z]*[!?]|#(NV|N/[ABD]|GETTING_DATA)|Err:\d{3}")
# For each decimal mark: a number, whose thousands may be grouped, with a sign and a currency or unit around it.
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[-+]|(?P<open>\())?(?P<before>[$€£¥] ?)?(?P<inner>-)?"
        rf"(?P<digits>(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        r"|(?i:inf(?:inity)?)(?!.))"
        r"(?P<after> ?[%‰$€£¥]| ?°[A-Z]?| [A-Za-zμ][A-Za-zμ/]{0,5}\d?)?(?(open)\)|(?P<minus>-)?)",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_PLAIN = {mark: np.isin(np.arange(256), list(f"\0+-0123456789eE{mark}".encode())) for mark in ".,"}
# So many cells of a column are enough to tell its decimal mark.
_EVIDENCE = 5000


class Numbers(NamedTuple):
    """A column's values, with NaN for gaps; where it holds something else; and what stands around each number."""

    values: Any
    bad: Any
    before: str = ""
    after: str = ""


def decoded(cell: bytes) -> str:
    """A cell as text. A long one may have been cut inside a character."""
    return cell.decode(errors="replace")


def is_gap(cell: str, gaps: Collection[str] = GAPS) -> bool:
    """Whether a cell says that its value is missing."""
    return cell.strip().lower() in gaps or _ERROR.fullmatch(cell.strip()) is not None


def is_number(cell: str, marks: str = ".,") -> bool:
    """Whether a cell is a number under one of the decimal ``marks``."""
    return any(_NUMBER[mark].fullmatch(_tidy(cell)) for mark in marks)


def parse_numbers(texts: Any, decimal: str, gaps: Collection[str]) -> Numbers:
    """Read an array of trimmed cells. The plain ones are converted together, and each other spelling once."""
    matrix, values, bad = matrix_of(texts), np.full(len(texts), np.nan), np.zeros(len(texts), bool)
    plain = _PLAIN[decimal][matrix].all(1) & (matrix - ord("0") < 10).any(1)
    try:
        pointed = (
            texts
            if decimal == "."
            else np.where(matrix == ord(","), np.uint8(ord(".")), matrix).view(texts.dtype)[:, 0]
        )
        values[plain] = list(map(float, pointed[plain].tolist()))
    except ValueError:
        plain[:] = False
    codes, spellings = factorised(texts[~plain])
    found = [_NUMBER[decimal].fullmatch(_tidy(decoded(cell))) for cell in spellings]
    units: Counter[tuple[str, str]] = Counter({("", ""): int(plain.sum())})
    for match, count in zip(found, np.bincount(codes), strict=True):
        units.update({_unit(match): count} if match else {})
    unit = max(units, key=lambda own: (any(own), units[own]))
    # A bare number among percentages could be a share. One among kilograms is in kilograms.
    allowed = {unit} if "%" in unit[1] else {unit, ("", "")}
    read = np.array([_value(match, decimal) if match and _unit(match) in allowed else np.nan for match in found])
    wrong = np.array(
        [value != value and not is_gap(decoded(cell), gaps) for value, cell in zip(read, spellings, strict=True)], bool
    )
    values[~plain], bad[~plain], bad[plain] = read[codes], wrong[codes], ("", "") not in allowed
    return Numbers(values, bad, *unit)


def spelled(values: Any, decimal: str, before: str = "", after: str = "") -> list[str]:
    """Values to eight significant digits, or to two decimals if that is more; nothing for NaN."""
    cells = []
    for value in values.tolist():
        cell = f"{value:.8g}" if abs(value) < 1e6 else f"{value:.2f}".rstrip("0").rstrip(".")
        cell = (
            np.format_float_positional(value, 8, fractional=False, trim="-")
            if "e" in cell and abs(value) > 1e-20
            else cell
        )
        cell = cell.replace(".", decimal)
        # A spreadsheet would take -5 kg for a formula.
        cells.append("" if value != value else cell if value < 0 and "%" not in after else before + cell + after)
    return cells


def decimal_mark(columns: Iterable[Any], delimiter: str, line_of: Callable[[int], int]) -> str:
    """The decimal mark of some columns of numbers."""
    only: dict[str, tuple[str, int]] = {}
    doubtful = None
    for texts in columns:
        for sign in ".,":
            rows = np.flatnonzero((matrix_of(texts) == ord(sign)).any(1))
            for row in rows[:: 1 + len(rows) // _EVIDENCE]:
                cell = decoded(texts[row])
                fits = [mark for mark in ".," if is_number(cell, mark)]
                if len(fits) == 1:
                    only.setdefault(fits[0], (cell, row))
                    break
                doubtful = doubtful or ((cell, row) if fits and (sign == "," or delimiter == ";") else None)
    named = {mark: f"{cell!r} on line {line_of(row)}" for mark, (cell, row) in only.items() if len(only) == 2}
    if named:
        raise ValueError(f"it mixes decimal points ({named['.']}) and decimal commas ({named[',']}). Use one of them")
    if doubtful and not only:
        raise ValueError(
            f"{doubtful[0]!r} on line {line_of(doubtful[1])} could have three decimals, or be in the thousands. "
            "Say which with --decimal"
        )
    return next(iter(only), "," if delimiter == ";" else ".")


def _tidy(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'").strip()


def _unit(match: re.Match[str]) -> tuple[str, str]:
    return match["before"] or "", match["after"] or ""


def _value(match: re.Match[str], decimal: str) -> float:
    value = float(re.sub(r"[., ']", lambda found: "." if found[0] == decimal else "", match["digits"]))
    return -value if match["sign"] in ("-", "(") or match["inner"] or match["minus"] else value
