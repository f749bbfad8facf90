"""The XML of a worksheet: the cells that cannot take a value, and new numbers in the others."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple
from xml.dom import minidom
from xml.etree import ElementTree

from torchtc import checks

_CELLS = rb"<(?:\w+:)?sheetData[ >].*</(?:\w+:)?sheetData>"
#: Some rows and some columns.
Span = tuple[slice, slice]


class Cell(NamedTuple):
    """A new cell, by its place from 0. Its ``text`` is a number, a percentage or a ``label``, and is empty for a gap.

    Attributes:
        style: That of a number nearby. It is given to a cell that has none, or one that would misstate the number.
    """

    row: int
    column: int
    text: str
    style: int
    label: bool = False


def around_cells(content: bytes) -> bytes:
    """All but the cells: merged ranges, validation, conditional formats, links and the like."""
    found = re.search(_CELLS, content, re.DOTALL)
    return content[: found.start()] + content[found.end() :] if found else content


def merged(content: bytes) -> list[Span]:
    """The merged ranges."""
    return [_span(name.decode()) for name in re.findall(rb"<(?:\w+:)?mergeCell\s+ref=.([$\w:]+)", content)]


def formulas(content: bytes) -> list[tuple[Span, str]]:
    """Each formula, after the cells that it gives. That of an array or a data table stands only in the first."""
    if not re.search(rb"<(\w+:)?f[ >/]", content):
        return []
    found = []
    for i, row in _numbered(ElementTree.fromstring(content).iterfind("{*}sheetData/{*}row"), _reference).items():
        for j, cell in _numbered(row.iterfind("{*}c"), _reference).items():
            if (formula := cell.find("{*}f")) is not None:
                spans = formula.get("t") in ("array", "dataTable") and formula.get("ref")
                found.append((_span(spans) if spans else (slice(i, i + 1), slice(j, j + 1)), formula.text or ""))
    return found


def patched(content: bytes, cells: Iterable[Cell], fitting: Callable[[int, int], bool]) -> bytes:
    """A sheet with other cells. ``fitting(column, style)`` says whether a cell may keep its style."""
    page, letter = minidom.parseString(content), checks.optional("openpyxl.utils.cell", "tables").get_column_letter
    (data,) = page.getElementsByTagNameNS("*", "sheetData")
    prefix = data.tagName.removesuffix("sheetData")

    def children(parent: Any, tag: str) -> dict[int, Any]:
        return _numbered(parent.getElementsByTagNameNS("*", tag), lambda node: node.getAttribute("r"))

    def made(parent: Any, siblings: dict[int, Any], place: int, tag: str, name: str) -> Any:
        if place not in siblings:
            later = min((other for other in siblings if other > place), default=-1)
            node = page.createElementNS(data.namespaceURI, prefix + tag)
            siblings[place] = parent.insertBefore(node, siblings.get(later))
        siblings[place].setAttribute("r", name)
        return siblings[place]

    rows = children(data, "row")
    for i, j, text, style, label in cells:
        row = made(data, rows, i, "row", str(i + 1))
        node, worded = made(row, children(row, "c"), j, "c", f"{letter(j + 1)}{i + 1}"), text.endswith(("%", "inf"))
        truth = label and text in ("False", "True")
        text, worded = (str(int(text == "True")), False) if truth else (text, worded or (label and bool(text)))
        if not fitting(j, int(node.getAttribute("s") or 0)):
            node.setAttribute("s", str(style))
        node.childNodes.clear()
        node.setAttribute("t", "inlineStr" if worded else "b" if truth else "n")
        if text:
            for tag in ("is", "t") if worded else ("v",):
                node = node.appendChild(page.createElementNS(data.namespaceURI, prefix + tag))
            node.appendChild(page.createTextNode(text))
    # The rest stays as bytes, since writing XML again would turn line breaks in attributes into spaces.
    old = re.search(_CELLS, content, re.DOTALL)
    new = (data if old else page).toxml("utf-8").replace(b"\r", b"&#13;")  # a bare one would be read as a line feed
    return content[: old.start()] + new + content[old.end() :] if old else new


def _reference(node: Any) -> str:
    return str(node.get("r", ""))


def _span(name: str) -> Span:
    left, top, right, bottom = checks.optional("openpyxl.utils.cell", "tables").range_boundaries(name)
    return slice((top or 1) - 1, bottom), slice((left or 1) - 1, right)


def _numbered(nodes: Any, reference: Callable[[Any], str]) -> dict[int, Any]:
    """Rows or cells by their place from 0. One with no reference follows the one before."""
    cell, numbered, place = checks.optional("openpyxl.utils.cell", "tables"), {}, -1
    for node in nodes:
        name = reference(node)
        place = place + 1 if not name else (int(name) if name.isdigit() else cell.coordinate_to_tuple(name)[1]) - 1
        numbered[place] = node
    return numbered
