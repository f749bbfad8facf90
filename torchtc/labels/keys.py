"""Which columns of a table tell its rows apart. They become the axes of its tensor."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtc.labels.columns import Column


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
