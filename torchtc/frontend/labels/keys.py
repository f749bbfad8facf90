"""Which columns of a table are its keys, which become the axes of its tensor.

Columns are keys if they are labels, tell the rows apart, and the rows fill enough of their grid.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtc.frontend.labels.axes import Note
from torchtc.frontend.labels.columns import Column

# The share of their grid that the rows must fill. Less will do for series, and for labels with one column of values,
# which have nothing else to go by.
_FULL, _SPARSE = 1 / 2, 1 / 25
#: Up to this share of the rows may repeat a time, as they do when the clocks go back.
REPEATS = 0.05
#: Labels mark series if they have so many rows on average.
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

    A file gives the ``lines`` of its rows, and is refused if only a few repeated rows keep it from being long.
    """
    grids = []
    for keys in _sets_of_labels(columns, values, time, forced):
        if len(keys) > 1 or (keys and forced):
            grids.append(grid := _Grid.of(keys, values, time))
            if grid.apart and (forced or grid.share >= grid.least):
                return keys
    _explain(columns, grids, note, lines, forced)
    return []


class _Grid(NamedTuple):
    """How the rows lie on the grid of some keys.

    Attributes:
        readings: The number of columns that are left as values.
        numbers: How many of the keys are plain numbers, which only a full grid shows to be labels.
        apart: Whether the keys tell the rows apart.
        share, least: The share of the grid that the rows fill, and the least that will do.
    """

    keys: list[Key]
    readings: int
    numbers: int
    apart: bool
    share: float
    least: float

    @staticmethod
    def of(keys: list[Key], values: list[int], time: Key | None) -> "_Grid":
        rows, occupied = len(keys[0].places), together(keys).size
        others = [key for key in keys if time is None or key.column != time.column]
        numbers, timed = sum(key.column in values for key in others), len(others) < len(keys)
        readings, cells = len(set(values) - {key.column for key in keys}), math.prod(key.size for key in others)
        series = timed and bool(others) and not numbers and rows >= SHORTEST_SERIES * cells
        if series:  # each can go by its own clock, so they need only as many times as the longest has rows
            share = occupied / (cells * np.bincount(together(others).places).max())
        else:  # any rows cover the longest axis once, and that alone would be half of a grid with a yes or no
            longest = max(key.size for key in keys)
            share = (occupied - longest) / max(math.prod(key.size for key in keys) - longest, 1)
        least = _SPARSE if series or (readings == 1 and not numbers) else _FULL
        apart = occupied >= (1 - REPEATS * (timed and readings > 1)) * rows
        return _Grid(keys, readings, numbers, apart, share, least)


def _explain(
    columns: list[Column], grids: list[_Grid], note: Note, lines: Callable[[int], int] | None, forced: bool
) -> None:
    """Say why a table that looks long is not taken so."""
    for grid in (grid for grid in grids if forced or (grid.readings == 1 and grid.numbers < len(grid.keys))):
        joint, rows = together(grid.keys), len(grid.keys[0].places)
        if grid.apart and not grid.numbers and all(key.column >= 0 for key in grid.keys):
            names = ", ".join(repr(columns[key.column].name) for key in grid.keys)
            remedy = "--table long" if lines else f"layout={'X' * len(grid.keys)!r}"
            note(
                f"The columns {names} fill only {100 * grid.share:.2g}% of their grid, so the rows are taken as a "
                f"table. To make them axes, give {remedy}."
            )
            break
        nearly = grid.share >= _FULL and joint.size >= min(0.9 * rows, rows - 1)
        if lines and not grid.apart and (forced or nearly):
            firsts = joint.first_rows()[joint.places]
            second = int(np.flatnonzero(firsts != np.arange(rows))[0])
            raise ValueError(
                f"lines {lines(firsts[second])} and {lines(second)} have the same indices. "
                "Keep one of them, or read the rows as they are with --table wide"
            )
    if forced:
        raise ValueError("a long table needs index columns beside its value")


def _sets_of_labels(columns: list[Column], values: list[int], time: Key | None, forced: bool) -> Iterator[list[Key]]:
    """Sets of labels that could be the keys, from the most plainly labels to the least."""
    rows, first = len(columns[values[0]].data), [time] if time else []
    # Plain numbers can be labels only before the readings.
    readings = next((j for j in values if not columns[j].whole), values[-1])
    usable = [j for j, c in enumerate(columns) if c.whole and c.kind != "other" and not (time and j == time.column)]
    usable = [j for j in usable if not columns[j].named("remark") and (j not in values or j < readings)]
    usable = sorted(usable, key=values.__contains__)[:_MOST_CANDIDATES]
    every = [key for j in usable if (key := Key.of(j, columns[j].data)).size < rows or forced]
    labels = [key for key in every if key.column not in values]
    yield chosen(*([key for key in keys if columns[key.column].indexes] for keys in (first, labels)))
    if forced or time is None or time.size < (1 - REPEATS) * rows:
        yield chosen(first, labels)
        yield chosen(first, every)
    # Series may lack a label. Without times, the rows of a site are counted; without a site, the times start again.
    for site in sorted(labels, key=lambda key: -key.size):
        column, blocks = columns[site.column], np.count_nonzero(np.diff(site.places)) + 1 == site.size
        is_site = column.named("site") or (time and column.indexes)
        if is_site and (time or blocks) and 1 < site.size <= rows / SHORTEST_SERIES:
            yield [site, time or Key.of(-1, within(site, np.arange(rows)))]
    if time and columns[time.column].kind == "time" and time.size < (1 - REPEATS) * rows:
        restarts = Key.of(-1, np.cumsum(np.diff(time.places, prepend=0) < 0))
        yield [restarts, time] * (1 < restarts.size <= rows / SHORTEST_SERIES)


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
