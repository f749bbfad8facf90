"""Which columns of a table are its keys, which become the axes of its tensor.

Columns are keys if they are labels, tell the rows apart, and the rows fill a fair share of their grid.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtc.labels.axes import Note
from torchtc.labels.columns import Column

# The share of their grid that the rows must fill. A single column of values has nothing else to go by, so less will
# do. Plain numbers show themselves to be labels only by filling more.
_FULL, _FULL_FOR_ONE_COLUMN, _FULL_FOR_NUMBERS = 1 / 2, 1 / 25, 1 / 2
#: Up to this share of the rows may repeat a time, as they do when the clocks go back.
REPEATS = 0.05
#: Series that have so many rows on average fill their grid, since each can go by its own clock.
SHORTEST_SERIES = 8
_MOST_CANDIDATES = 12


class Key(NamedTuple):
    """A column as an axis: the place of each row along it, and the value at each place. Column -1 is in no cell."""

    column: int
    places: Any
    levels: Any

    @staticmethod
    def of(number: int, data: Any) -> "Key":
        """The key of a column's data."""
        if len(data) < 2 or (np.diff(data) > 0).all():
            return Key(number, np.arange(len(data)), data)
        levels, places = np.unique(data, return_inverse=True)
        return Key(number, places, levels)

    @property
    def size(self) -> int:
        """The length of the axis."""
        return len(self.levels)

    def first_rows(self) -> Any:
        """For each place, the first row that has it."""
        rows = np.empty(self.size, np.int64)
        rows[self.places[::-1]] = np.arange(len(self.places))[::-1]
        return rows

    def decides(self, data: Any) -> bool:
        """Whether another column follows from this one, as a name does from a code."""
        return np.array_equal(data[self.first_rows()][self.places], data, equal_nan=True)


def together(keys: Sequence[Key]) -> Key:
    """The combinations of some keys that occur, as one key."""
    joint = keys[0]
    for key in keys[1:]:
        joint = Key.of(-1, joint.places * key.size + key.places)
    return joint


def density(keys: Sequence[Key]) -> float:
    """The share of all combinations that occur."""
    return together(keys).size / math.prod(key.size for key in keys)


def keys_of(
    columns: list[Column],
    values: list[int],
    time: Key | None,
    note: Note,
    lines: Callable[[int], int] | None,
    *,
    forced: bool,
) -> list[Key]:
    """The keys of a table; none if its rows stay a table. If they are ``forced``, their grid need not be full.

    A file gives the ``lines`` of its rows, and is refused if just a few rows of a long table have the same keys.
    """
    rows, twice, sparse = len(columns[values[0]].data), None, None
    for keys in _candidates(columns, values, time, forced):
        if len(keys) < 2 - forced:
            continue
        joint, left = together(keys), set(values) - {key.column for key in keys}
        series = [key for key in keys if time is None or key.column != time.column]
        timed, numbers = len(series) < len(keys), len(left) < len(values)
        least = _FULL_FOR_NUMBERS if numbers else _FULL if len(left) > 1 else _FULL_FOR_ONE_COLUMN
        full = forced or density(keys) >= least
        full = full or (timed and not numbers and rows >= SHORTEST_SERIES * math.prod(key.size for key in series))
        apart = joint.size >= (1 - REPEATS * (timed and len(left) > 1)) * rows
        if apart and full:
            return keys
        if apart and len(left) == 1 and not numbers:
            sparse = keys
        elif forced or (
            len(left) == 1 and density(keys) >= _FULL_FOR_NUMBERS and joint.size >= min(0.9 * rows, rows - 1)
        ):
            twice = joint if forced or any(key.column not in values for key in keys) else twice
    if twice is not None and lines:
        second = int(np.flatnonzero(twice.first_rows()[twice.places] != np.arange(rows))[0])
        raise ValueError(
            f"lines {lines(twice.first_rows()[twice.places[second]])} and {lines(second)} have the same indices. "
            "Keep one of them, or read the rows as they are with --table wide"
        )
    if forced:
        raise ValueError("a long table needs index columns beside its value")
    if sparse is not None:
        names = ", ".join(repr(columns[key.column].name) for key in sparse)
        remedy = "--table long" if lines else f"layout={'X' * len(sparse)!r}"
        note(
            f"The columns {names} fill only {100 * density(sparse):.2g}% of "
            f"their grid, so the rows are taken as a table. To make them axes, give {remedy}."
        )
    return []


def _candidates(columns: list[Column], values: list[int], time: Key | None, forced: bool) -> Iterator[list[Key]]:
    """Sets of columns that could be the keys, from the most plainly labels to the least."""
    rows, first = len(columns[values[0]].data), [time] if time else []
    # Plain numbers can be keys only before the readings.
    readings = next((j for j in values if not columns[j].whole), values[-1])
    usable = [j for j, c in enumerate(columns) if c.whole and c.kind != "other" and not (time and j == time.column)]
    usable = [j for j in usable if not columns[j].named("remark") and (j not in values or j < readings)]
    usable = sorted(usable, key=values.__contains__)[:_MOST_CANDIDATES]
    every = [key for j in usable if (key := Key.of(j, columns[j].data)).size < rows or forced]
    labels = [key for key in every if key.column not in values]
    index = [key for key in labels if columns[key.column].indexes]
    yield chosen([key for key in first if columns[key.column].indexes], index)
    if forced or time is None or time.size < (1 - REPEATS) * rows:
        yield chosen(first, labels)
        yield chosen(first, every)
    # Series that follow one another: marked by a site, whose rows are counted if they have no time, or by a time that
    # starts again.
    for site in sorted(labels, key=lambda key: -key.size):
        column, blocks = columns[site.column], np.count_nonzero(np.diff(site.places)) + 1 == site.size
        long = (
            site.size > 1
            and np.bincount(site.places).min() >= SHORTEST_SERIES / 2
            and rows >= SHORTEST_SERIES * site.size
        )
        if (
            long
            and (column.named("site") or (time and column.indexes))
            and (blocks or (time and (column.indexes or column.kind == "label")))
        ):
            yield [site, time or Key.of(-1, within(site, np.arange(rows)))]
    if time and columns[time.column].kind == "time":
        restarts = Key.of(-1, np.cumsum(np.diff(time.places, prepend=0) < 0))
        yield (
            [restarts, time] if 1 < restarts.size <= rows / SHORTEST_SERIES and time.size < (1 - REPEATS) * rows else []
        )


def chosen(first: list[Key], candidates: list[Key]) -> list[Key]:
    """``first``, and the fewest candidates that tell the most rows apart.

    Each step takes the one that leaves the fullest grid, which a true axis does and a flag does not. A second name
    for an axis tells no further rows apart, and is never taken.
    """
    keys = list(first)
    while not keys or together(keys).size < len(keys[0].places):
        joint = [together(keys)] if keys else []
        sizes = [together([*joint, key]).size for key in candidates]
        useful = [
            (size / key.size, size, -i)
            for i, (size, key) in enumerate(zip(sizes, candidates, strict=True))
            if size > (joint[0].size if joint else 1)
        ]
        if not useful:
            break
        keys.append(candidates[-max(useful)[2]])
    for key in sorted(keys[len(first) :], key=lambda key: key.size):
        rest = [other for other in keys if other is not key]
        keys = rest if rest and together(rest).size == together(keys).size else keys
    return keys


def within(group: Key, order: Any) -> Any:
    """Each row's rank by ``order`` among the rows of its group."""
    rows, ranks = np.lexsort((order, group.places)), np.empty(len(order), np.int64)
    counts = np.bincount(group.places)
    ranks[rows] = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
    return ranks


def counts_up(column: Column) -> bool:
    """Whether it rises in even steps."""
    steps = np.diff(column.data)
    return len(steps) > 1 and bool(steps[0] > 0) and np.allclose(steps, steps[0], rtol=1e-9, atol=0)
