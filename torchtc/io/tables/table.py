"""A table as a document, whatever its format: its columns, their plan, and the cells that a result changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtc.io.document import Document, Reading, require
from torchtc.labels.columns import Column
from torchtc.labels.tables import Plan, plan_of


@dataclass(frozen=True)
class Table:
    """What a document keeps of its table.

    Attributes:
        values: The tensor as it was read.
        contents: The cells of a column as plain values, for writing in another format.
        sheet: Whatever its own format needs to write it back.
    """

    columns: Sequence[Column]
    plan: Plan
    values: Any
    contents: Callable[[int], list[Any]]
    sheet: Any

    def changes(self, document: Document) -> tuple[Any, Any]:
        """A matrix of the new values of ``plan.values``, and where they are to be written."""
        new, old = self.plan.cells(np.asarray(document.values, float)), self.plan.cells(self.values)
        own = np.stack([self.columns[j].data for j in self.plan.values], 1)
        same = ((new == old) & (own == own)) | ((new != new) & (own != own))
        return new, np.ones_like(same) if document.meta.get("companion") else ~same


def document_of(
    columns: Sequence[Column],
    reading: Reading,
    contents: Callable[[int], list[Any]],
    sheet: Any,
    *,
    lines: Callable[[int], int] | None = None,
    grows: bool = False,
    locked: Callable[[int], Any] | None = None,
) -> Document:
    """The document of some columns. The format says whether it can gain rows, and which cells it cannot change."""
    plan = plan_of(columns, reading.table, reading.notes.append, lines or (lambda row: row + 1))
    reading.admit(plan.shape, 8)
    values = plan.tensor(np.stack([columns[j].data for j in plan.values], 1), np.nan)
    region = None if grows and plan.grows else plan.present()
    if locked is not None and (fixed := np.stack([locked(j) for j in plan.values], 1)).any():
        region = plan.tensor(~fixed, False)
    table = Table(columns, plan._replace(grows=grows and plan.grows), values, contents, sheet)
    return Document(values.copy(), plan.letters, meta={"table": table}, coords=plan.coords, region=region)


def table_of(document: Document) -> Table | None:
    """The table that a document was read from, if its values still have that shape."""
    table: Table | None = document.meta.get("table")
    return table if table is not None and table.values.shape == tuple(document.values.shape) else None


def exported(document: Document) -> tuple[list[str], list[list[Any]]]:
    """The names and the cells of all columns, for a new file. A gap is ``None``."""
    table = table_of(document)
    if table is None:
        matrix = np.asarray(document.values).reshape(len(document.values), -1)
        return [""] * matrix.shape[1], [[v if v == v else None for v in column] for column in matrix.T.tolist()]
    columns, new = [table.contents(j) for j in range(len(table.columns))], table.changes(document)
    for j, values, changed in zip(table.plan.values, new[0].T, new[1].T, strict=True):
        for i in np.flatnonzero(changed):
            columns[j][i] = None if np.isnan(values[i]) else float(values[i])
    return [column.name for column in table.columns], columns


def check_table(document: Document, suffix: str) -> None:
    """Refuse what is neither a matrix nor from a table."""
    real = document.values.dtype.kind != "c"
    require(document, suffix, real and (table_of(document) is not None or document.values.ndim <= 2), "a matrix")


def column_named(document: Document, name: str) -> Any:
    """The numbers or times in the column of a wide table that is headed ``name``; ``None`` if there is none."""
    table = table_of(document)
    found = [own for own in table.columns if own.name == name] if table and not table.plan.keys else []
    if found and (found[0].kind == "label" or not found[0].whole):
        raise ValueError(f"--coords: the column {name!r} must hold a number or a date in every row.")
    return found[0].data if found else None
