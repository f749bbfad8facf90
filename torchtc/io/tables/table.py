"""A table as a document, whatever its format: its columns, their plan, and the cells that a result changes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtc.frontend.labels.columns import Column
from torchtc.frontend.labels.kinds import listed_classes, numbered
from torchtc.frontend.labels.tables import Plan, plan_of, with_classes
from torchtc.io.document import Document, Reading, require
from torchtc.io.records import Tabular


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
        """A matrix of the cells of ``plan.values`` as they are to be, and where they are to be written."""
        new, old = self.plan.cells(np.asarray(document.values, float)), self.plan.cells(self.values)
        own = self.cells()
        same = ((new == old) & (own == own)) | ((new != new) & (own != own))
        if document.is_companion:
            return new, np.ones_like(same)
        return np.where(same, own, new), ~same

    def holds_labels(self, j: int, document: Document) -> bool:
        """Whether a column's new cells are to be copies of its old ones, and not numbers."""
        return self.columns[j].classes and not document.is_companion

    def plain(self, j: int, values: Any, document: Document) -> list[Any]:
        """Some numbers as the cells of a column, which are labels if it holds classes."""
        if not self.holds_labels(j, document):
            return as_cells(values)
        labels = map(self.contents(j).__getitem__, self.columns[j].examples(values[values == values]))
        return [next(labels) if value == value else None for value in values.tolist()]

    def cells(self) -> Any:
        """A matrix of the numbers in the columns ``plan.values``, as they were read."""
        return np.stack([self.columns[j].data for j in self.plan.values], 1)

    def additions(self, document: Document) -> tuple[Any, dict[int, Any]]:
        """The values of a long table that have no row yet, and by column, the rows whose labels each one shares."""
        plan, values = self.plan, np.asarray(document.values, float)
        present = plan.present() if plan.grows else None
        if present is None or not len((places := np.nonzero(~present & (values == values)))[0]):
            return np.zeros(0), {}
        labels = {}
        for j, column in enumerate(self.columns):
            axes = [axis for axis, key in enumerate(plan.keys) if key.column == j]
            if column.whole and not column.named("remark"):
                axes += [axis for axis, key in enumerate(plan.keys) if key.decides(column.data)]
            if axes and j not in plan.values:
                labels[j] = plan.keys[axes[0]].first_rows()[places[axes[0]]]
        return values[places], labels

    def repeated(self, filled: Any, values: Any) -> int:
        """How many more cells get a value than there are ``filled`` entries, since some rows have the same keys."""
        plan, present = self.plan, self.plan.present()
        cells = plan.cells(filled) | (np.isnan(self.cells()) & ~np.isnan(plan.cells(values)))
        return int(cells.sum() - (filled if present is None else filled & present).sum())


def as_cells(values: Any) -> list[Any]:
    """Floats as plain values: ``None`` for NaN, and integers if all are whole."""
    given = values[values == values]
    kind = int if (abs(given) < 2**53).all() and not (given % 1).any() else float
    return [kind(value) if value == value else None for value in values.tolist()]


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
    listed, names = listed_classes(reading.categorical), [column.name for column in columns]
    columns = with_classes(columns, reading.categorical if listed is None else numbered("categorical", listed, names))
    plan = plan_of(columns, reading.table, reading.notes.append, lines or (lambda row: row + 1))
    plan.refuse_vast("Read the rows as they stand with --table wide")
    reading.admit(plan.shape, 8)
    values = plan.tensor(np.stack([columns[j].data for j in plan.values], 1), np.nan)
    region = None if grows and plan.grows else plan.present()
    if locked is not None and (fixed := np.stack([locked(j) for j in plan.values], 1)).any():
        region = plan.tensor(~fixed, False)
    table = Table(columns, plan._replace(grows=grows and plan.grows), values, contents, sheet)
    return Document(values.copy(), plan.letters, meta=Tabular(table=table), coords=plan.coords, region=region)


def table_of(document: Document) -> Table | None:
    """The table that a document was read from, if its values still have that shape."""
    table = document.meta.table if isinstance(document.meta, Tabular) else None
    return table if table is not None and table.values.shape == tuple(document.values.shape) else None


def source_table(document: Document) -> Table:
    """That of a document which is known to have been read from one."""
    assert isinstance(document.meta, Tabular)
    return document.meta.table


def exported(document: Document) -> tuple[list[str], list[list[Any]]]:
    """The names and the cells of all columns, for a new file. A gap is ``None``."""
    table = table_of(document)
    if table is None:
        matrix = np.asarray(document.values).reshape(len(document.values), -1)
        numbers = (matrix.view(np.uint8) if matrix.dtype == bool else matrix).T.tolist()
        return [""] * len(numbers), [[v if v == v else None for v in column] for column in numbers]
    columns, (new, changed) = [table.contents(j) for j in range(len(table.columns))], table.changes(document)
    added, labels = table.additions(document)
    for j, column in enumerate(columns):
        if j not in table.plan.values:
            column += [column[i] for i in labels[j]] if j in labels else [None] * len(added)
            continue
        k = table.plan.values.index(j)
        cells = table.plain(j, np.append(new[:, k], added), document)
        # A column with some text in it is rewritten whole.
        for i in range(len(new)) if str in map(type, column) else np.flatnonzero(changed[:, k]).tolist():
            column[i] = cells[i]
        column += cells[len(new) :]
    return [column.name for column in table.columns], columns


def wanted_cells(document: Document) -> tuple[Any, list[int]]:
    """The numbers that a file is to hold, with a row for each of its rows, and the columns that they stand in."""
    table = table_of(document)
    if table is None:
        matrix = np.asarray(document.values, float).reshape(len(document.values), -1)
        return matrix, list(range(matrix.shape[1]))
    cells, added = table.changes(document)[0], table.additions(document)[0]
    return np.concatenate([cells, added[:, None]]) if len(added) else cells, table.plan.values


def check_table(document: Document, suffix: str) -> None:
    """Refuse what is neither a matrix nor from a table."""
    real = document.values.dtype.kind != "c"
    require(document, suffix, real and (table_of(document) is not None or document.values.ndim <= 2), "a matrix")


def texts_of(document: Document) -> Iterator[str]:
    """The names and the cells of text in a document's table."""
    names, columns = exported(document)
    return (cell for cell in itertools.chain(names, *columns) if isinstance(cell, str))


def column_named(document: Document, name: str) -> Any:
    """The numbers or times in the column of a wide table that is headed ``name``; ``None`` if there is none."""
    table = table_of(document)
    found = [own for own in table.columns if own.name == name] if table and not table.plan.keys else []
    if found and (found[0].kind == "label" or not found[0].whole):
        raise ValueError(f"--coords: the column {name!r} must hold a number or a date in every row.")
    return found[0].data if found else None
