"""How a table becomes a tensor.

A *wide* table is a matrix, with a row for each row. In a *long* one, keys such as site and time are the axes and one
column holds the values. A *stacked* one is long with several such columns, which make a last axis of variables.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtc import checks
from torchtc.core.arrays import refuse_dense
from torchtc.frontend.labels.axes import Note, uneven
from torchtc.frontend.labels.columns import Column, joined_times
from torchtc.frontend.labels.keys import REPEATS, SHORTEST_SERIES, Key, counts_up, keys_of, together, within
from torchtc.frontend.labels.kinds import Columns, common_labels, listed_classes, names_things, numbered, places_among
from torchtc.frontend.labels.times import parse_times

# Series share their times if they have readings at this share of them. A grid with under so many cells may be emptier.
_SHARED, _SMALL_GRID = 0.25, 20_000
# A site is scaled by itself if it has typically this many readings.
_READINGS = 5


class Plan(NamedTuple):
    """Where each cell of the ``values`` columns stands in the tensor.

    Attributes:
        keys: Its axes, besides that of the columns; none for a wide table.
        grows: Whether an entry with no row is a gap like any other, which a file can gain a row for.
        beside: The other columns of a wide table that may tell something about the values.
    """

    values: list[int]
    keys: list[Key]
    shape: tuple[int, ...]
    letters: str | None = None
    coords: dict[int, Any] | None = None
    grows: bool = False
    beside: tuple[Column, ...] = ()

    @property
    def places(self) -> tuple[Any, ...]:
        """The index of each row in the tensor."""
        return tuple(key.places for key in self.keys)

    def tensor(self, cells: Any, absent: Any) -> Any:
        """A matrix with a column for each of ``values``, as the tensor."""
        if not self.keys:
            return cells
        tensor = np.full((*(key.size for key in self.keys), len(self.values)), absent, cells.dtype)
        for j, column in enumerate(cells.T):
            given = (column == column) & (column != absent)  # of two rows with the same keys, one may have a reading
            tensor[(*(places[given] for places in self.places), j)] = column[given]
        return tensor.reshape(self.shape)

    def cells(self, tensor: Any) -> Any:
        """The inverse of :meth:`tensor`."""
        return tensor[self.places].reshape(-1, len(self.values)) if self.keys else tensor

    def refuse_vast(self, remedy: str) -> None:
        """Refuse keys whose grid is beyond the limit for dense arrays."""
        if self.keys:
            refuse_dense(
                "The grid of the table's keys", self.shape, len(self.keys[0].places) * len(self.values), remedy
            )

    def present(self) -> Any:
        """True for the entries that have a row; ``None`` if all have."""
        present = self.tensor(np.ones((len(self.keys[0].places), len(self.values)), bool), False) if self.keys else None
        return None if present is None or present.all() else present


def with_classes(columns: Sequence[Column], wanted: Collection[int] | bool) -> list[Column]:
    """The columns, with the ``wanted`` ones as numbers that stand for classes. True wants all text that has gaps."""
    if isinstance(wanted, bool):
        wanted = [j for j, column in enumerate(columns) if wanted and column.kind == "label" and _lacks_labels(column)]
    columns = list(columns)
    for j, column in ((j, columns[j]) for j in wanted):
        if column.kind not in ("number", "label"):
            raise checks.OptionError(f"categorical names the column {column.name!r}, which holds no labels or numbers.")
        if column.kind == "number" or np.isnan(column.numbers).any():  # text with no gap may be a key
            columns[j] = Column(column.name, "number", column.numbers, classes=True)
    return columns


def _lacks_labels(column: Column) -> bool:
    """Whether it has a few labels, and gaps that could get one."""
    if not names_things(column) or column.indexes or column.named("remark"):
        return False
    return bool(np.isnan(column.numbers).any()) and len(common_labels(column)) > 1


def labels_left(columns: Sequence[Column], plan: Plan) -> dict[str, int]:
    """How many gaps there are in each column of labels that is not filled, but could be."""
    others = (column for j, column in enumerate(columns) if j not in plan.values)
    return {column.name: int(np.isnan(column.numbers).sum()) for column in others if _lacks_labels(column)}


def described(
    columns: Sequence[Column], plan: Plan, names: Sequence[Any], categorical: Any, period: Any
) -> dict[str, Any]:
    """The fields of a description that a table fills in. The options go by the ``names`` of its last columns."""
    values, first = [columns[j] for j in plan.values], len(columns) - len(names)
    if listed_classes(categorical) is not None or any(column.classes for column in values):
        categorical = [k for k, column in enumerate(values) if column.classes or categorical is True] or False
    if isinstance(period, Mapping):
        turns = dict(zip((first + j for j in numbered("period", period, names)), period.values(), strict=True))
        if text := [j for j in turns if columns[j].kind != "number"]:
            raise checks.OptionError(f"period names the column {columns[text[0]].name!r}, which holds no numbers.")
        period = {k: turns[j] for k, j in enumerate(plan.values) if j in turns} or None
    if len(values) == 1 and not plan.beside:  # then what is said of the column holds for all the data
        period = period[0] if isinstance(period, dict) else period
        return {"categorical": bool(categorical), "period": period, "columns": Columns(None, keeps_whole=True)}
    in_matrix = not plan.keys and "T" not in (plan.letters or "")[1:]
    places = places_among([*values, *(own for own in plan.beside if own.kind != "label")]) if in_matrix else None
    axis = len(plan.shape) - 1 if in_matrix or plan.keys or categorical or period else None
    return {"categorical": categorical, "period": period, "columns": Columns(axis, (), True, plan.beside, places)}


def plan_of(columns: Sequence[Column], form: str | None, note: Note, lines: Callable[[int], int] | None = None) -> Plan:
    """The plan for a table. ``form`` may say that it is ``"wide"`` or ``"long"``.

    A file gives the ``lines`` of its rows, and is refused if it is ambiguous. Anything else is then taken as wide.
    """
    columns = list(columns) if form == "long" else joined_times(columns)
    numbers = _numbers(columns, note)
    time = _time(columns, numbers, note)
    values = [j for j in numbers if not _is_label(columns, j, numbers)] or numbers[-1:]
    if not values:
        raise ValueError("it has no column of numbers")
    for j in numbers:
        if j not in values and not (columns[j].whole or columns[j].indexes or _lacks_labels(columns[j])):
            note(f"The column {columns[j].name!r} is not filled, since its name says that it holds labels or flags.")
    keys = [] if form == "wide" else keys_of(columns, values, time, note, lines, forced=form == "long")
    if keys:
        taken = {key.column for key in keys}
        values = [j for j in values if j not in taken]
        repeated = [key for key in keys if 2 * key.size <= len(key.places)]
        # Numbers such as a site's latitude follow from one key, and are no readings.
        readings = [j for j in values if not (columns[j].whole and any(k.decides(columns[j].data) for k in repeated))]
        return _long(columns, (readings or values)[-1 if form == "long" else 0 :], keys, time, note)
    return _wide(columns, values, time)


def _numbers(columns: list[Column], note: Note) -> list[int]:
    """The columns of numbers. An empty one counts only where the columns are a scale, such as years, or a matrix."""
    numbers = [j for j, column in enumerate(columns) if column.kind == "number"]
    written = [j for j in numbers if not np.isnan(columns[j].data).all()]
    for j in set(numbers) - set(written):
        unnamed = not any(columns[k].name for k in numbers) and bool(written) and written[0] < j < written[-1]
        if not (unnamed or re.fullmatch(r"[\d.]+", columns[j].name) or _header_times([columns[j]]) is not None):
            numbers.remove(j)
            if not columns[j].named("id", "code", "remark"):
                note(f"The column {columns[j].name!r} has no reading, so it stays empty.")
    return numbers if written else []


def _is_label(columns: list[Column], j: int, numbers: list[int]) -> bool:
    """Whether a column of numbers names, counts or flags the rows. Without a header, none does."""
    column = columns[j]
    if column.indexes or column.classes or not any(own.name for own in columns):
        return column.indexes
    if column.named("remark", "id", "code") and column.name and not np.any(column.data % 1 > 0):
        return column.whole or not re.fullmatch(r"(?i)no", column.name.strip())  # nitric oxide
    if column.whole and re.search(r"date|timestamp|epoch", column.name.lower()) and column.named("date"):
        return True
    first = j == 0 and not re.fullmatch(r"[\d.]+", column.name)
    return first and column.whole and (column.named("id", "date", "time") or counts_up(column))


def _time(columns: list[Column], numbers: list[int], note: Note) -> Key | None:
    """The column that says when, or in an index where."""

    def scale(j: int) -> bool:
        column = columns[j]
        if column.kind != "number" or not column.whole or (j == numbers[-1] and not column.indexes):
            return False
        steps = np.diff(column.data)
        monotone = bool((steps > 0).all() or (steps < 0).all())
        if column.indexes and not column.named("id", "code", "site") and sum(own.indexes for own in columns) == 1:
            return monotone or column.named("date", "time")
        return column.named("date") or (column.named("time") and (monotone or not np.any(column.data % 1)))

    dated = [j for j, column in enumerate(columns) if column.kind == "time"]
    if dated and not any(columns[j].whole for j in dated):
        note(f"The column {columns[dated[0]].name!r} gives no positions, since some of its cells are empty.")
    found = [j for j in dated if columns[j].whole] or [j for j in numbers if scale(j)]
    keys = [Key.of(j, columns[j].data) for j in found]
    return max(keys, key=lambda key: (columns[key.column].indexes, key.size), default=None)


def _long(columns: list[Column], values: list[int], keys: list[Key], time: Key | None, note: Note) -> Plan:
    keys = sorted(keys, key=lambda key: key.column if key.column >= 0 else -1 if time else len(columns))
    timed = next((axis for axis, key in enumerate(keys) if time and key.column == time.column), None)
    ranked = timed is None and keys[-1].column < 0
    grows = len(values) == 1 and all(key.column >= 0 for key in keys)
    if timed is not None and len(keys) > 1:
        shared = axis_of_time(together([key for axis, key in enumerate(keys) if axis != timed]), keys[timed], note)
        keys[timed], grows = shared, grows and shared is keys[timed]
    letters = ""
    coords: dict[int, Any] = {}
    for axis, key in enumerate(keys):
        column = columns[key.column] if key.column >= 0 else Column("", "label", ordered=ranked)
        counts = np.bincount(key.places)
        if timed is not None and column.kind == "label" and counts.min() == 1 and np.median(counts) >= SHORTEST_SERIES:
            row = key.first_rows()[counts.argmin()] + 1
            note(f"The label in data row {row} of the column {column.name!r} occurs only there. Is it misspelt?")
        scale = column.kind != "label" and not column.named("id", "code", "site")
        if axis == timed or (scale and key.size > 2) or column.ordered:
            letters += "T" if axis == timed else "?"
            coords |= {axis: key.levels} if uneven(key.levels.astype(float)) is not None and not column.ordered else {}
        elif len(values) == 1 and "V" not in letters and _names_variables(columns, values, keys, key, timed):
            letters += "V"
        else:
            letters += "?" if timed is None and not ranked and key.size >= 8 else "X"
    shape = (*(key.size for key in keys), *[len(values)] * (len(values) > 1))
    return Plan(values, keys, shape, letters + "V" * (len(values) > 1), coords or None, grows)


def _names_variables(columns: list[Column], values: list[int], keys: list[Key], key: Key, timed: int | None) -> bool:
    """A few series are a wide table turned over. Otherwise its name must say so, or that of a column like ``unit``."""
    readings = np.median(np.bincount(key.places, np.isfinite(columns[values[0]].data)))
    if timed is not None and len(keys) == 2 and readings >= _READINGS:
        return True
    hints = (own for own in columns if own.named("variable") and own.whole and own.data.min() < own.data.max())
    return any(key.decides(own.data) for own in hints)


def axis_of_time(series: Key, time: Key, note: Note) -> Key:
    """``time``; or if the series have hardly one in common, each row's time since its series began, or its rank."""
    rows = len(series.places)
    if rows >= _SHARED * series.size * time.size and time.size < (1 - REPEATS) * rows:
        return time
    seconds, ranks = time.levels[time.places], within(series, time.places)
    starts = np.full(series.size, math.inf)
    np.minimum.at(starts, series.places, seconds)
    since = Key.of(time.column, seconds - starts[series.places])
    if len(ranks) >= _SHARED * series.size * since.size or series.size * since.size < _SMALL_GRID:
        return since
    note("The series have few times in common, so the readings of each are taken as evenly spaced.")
    return Key.of(time.column, ranks)


def _wide(columns: list[Column], values: list[int], time: Key | None) -> Plan:
    rows = len(columns[values[0]].data)
    if time and time.size >= (1 - REPEATS) * rows:
        values = [j for j in values if j != time.column] or values
        positions = uneven(columns[time.column].data)
        coords, others = None if positions is None else {0: positions}, _beside(columns, [*values, time.column])
        return Plan(values, [], (rows, len(values)), "T?", coords, beside=others)
    times = _header_times([columns[j] for j in values]) if len(values) > 2 else None
    if times is None:
        return Plan(values, [], (rows, len(values)), beside=_beside(columns, values))
    readings = np.median(sum(np.isfinite(columns[j].data) for j in values))
    letters = "VT" if readings >= _READINGS else "XT"
    return Plan(values, [], (rows, len(values)), letters, None if uneven(times) is None else {1: times})


def _beside(columns: list[Column], taken: list[int]) -> tuple[Column, ...]:
    """The other columns of labels, and those of amounts or times with no gap. A flag tells only where the gaps are."""
    others = [c for j, c in enumerate(columns) if j not in taken and c.kind != "other" and not c.named("remark")]
    places = [c for c in others if c.kind == "number" and c.named("longitude", "latitude")]
    labels = [c for c in others if names_things(c) and not any(c is place for place in places)]
    amounts = [c for c in others if c.whole and not any(c is label for label in labels) and not counts_up(c)]
    return (*amounts, *(column._replace(kind="label") for column in labels))


def _header_times(columns: list[Column]) -> Any:
    """The years or dates that head these columns, if they all have one."""
    years = [re.fullmatch(r"[XYy]?((?:1[6-9]|2[01])\d\d)(\.0| \[YR\d+\])?", column.name.strip()) for column in columns]
    if all(years):
        return np.array([float(year[1]) for year in years if year])
    times = parse_times(np.array([column.name.strip().encode(errors="replace") for column in columns]))
    readings = [own for own in (times.readings.values() if times else ()) if np.isfinite(own).all()]
    return min(readings, key=lambda own: np.abs(np.diff(own)).sum(), default=None)
