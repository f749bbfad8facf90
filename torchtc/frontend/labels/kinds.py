"""What each column of a table holds: amounts, whole numbers, a few codes, classes or angles."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from torchtc import checks
from torchtc.frontend.labels.columns import Column

AMOUNT, WHOLE, CODES, CLASS, ANGLE = "amount", "whole number", "codes", "class", "angle"

# Fewer readings may all be whole by chance.
_WHOLE_READINGS = 5
# A column holds codes if it has at most so many values, each so many times on average. The share of its readings
# that occur once is the chance that a gap holds a new value (Good, 1953), so that must be small too.
_MOST_CODES, _READINGS_A_CODE, _SINGLES = 12, 4, 0.02
# A label tells something if so many rows have it.
_ROWS_A_LABEL = 3
# A column gets an indicator for each of up to so many labels, and is kept as numbers too if it has over so many.
_MOST_INDICATORS, _MANY_LABELS = 40, 12
# Indicators are added until a table has so many columns, or so many rows for each; but this many are always allowed.
_MOST_COLUMNS, _ROWS_A_COLUMN, _ALWAYS = 128, 3, 8
# A label goes with the steps of a series if their correlation is this many standard errors.
_BEYOND_CHANCE = 4


class Kind(NamedTuple):
    """A column's kind by its ``name``, with its ``codes`` in ascending order, or the ``period`` of its angles."""

    name: str = AMOUNT
    codes: Any = None
    period: float = 0.0


class Columns(NamedTuple):
    """The columns of a table, for its description.

    Attributes:
        axis: The axis along which they lie; ``None`` if all the data is one column.
        kinds: One for each, once they have been looked at.
        keeps_whole: Whether a column of whole numbers gets whole numbers, whatever its dtype.
        beside: Further columns of a matrix, which are not filled but inform the others. Once the kinds are known,
            they are amounts.
        places: Which of all these columns are the longitude and the latitude.
    """

    axis: int | None
    kinds: tuple[Kind, ...] = ()
    keeps_whole: bool = False
    beside: tuple[Column, ...] = ()
    places: tuple[int, int] | None = None

    def cut(self, index: Sequence[slice]) -> Columns:
        """Those of a block."""
        beside = tuple(column._replace(data=column.data[index[0]]) for column in self.beside)
        return self._replace(kinds=self.kinds if self.axis is None else self.kinds[index[self.axis]], beside=beside)


def kind_of(readings: Any, *, keeps_whole: bool) -> Kind:
    """What a column's readings, in the order of the rows, show it to hold."""
    # Nearly every column of amounts shows itself in its first readings, which spares sorting the others.
    if 0 < len(np.unique(readings[:500])) <= _MOST_CODES:
        codes, counts = np.unique(readings, return_counts=True)
        recur = 1 < len(codes) <= min(_MOST_CODES, len(readings) / _READINGS_A_CODE)
        closed = len(codes) == 2 or ((counts == 1).sum() <= _SINGLES * len(readings) and not _glides(readings))
        if codes.tolist() == [0, 1] or (recur and closed):
            return Kind(CODES, codes)
    whole = keeps_whole and len(readings) >= _WHOLE_READINGS and (readings == readings.round()).all()
    return Kind(WHOLE if whole else AMOUNT)


def _glides(readings: Any) -> bool:
    """Whether they move in nearly every row, and by little. An exact cycle has few values too, but is an amount."""
    steps = np.diff(readings)
    return bool(np.count_nonzero(steps) > len(steps) / 2 and steps @ steps < len(steps) * readings.var())


def names_things(column: Column) -> bool:
    """Whether a column holds text or identifiers, and not amounts."""
    return column.kind == "label" or (column.kind == "number" and column.named("id", "code", "site"))


def common_labels(column: Column) -> Any:
    """The labels that enough rows share, from the commonest; none unless most rows with a label have one of them."""
    labels, counts = np.unique(column.numbers[~np.isnan(column.numbers)], return_counts=True)
    common = np.argsort(-counts, kind="stable")[: (counts >= _ROWS_A_LABEL).sum()]
    return labels[common if 2 * counts[common].sum() >= counts.sum() else common[:0]]


def informing(columns: Sequence[Column], table: Any, *, timed: bool) -> tuple[Column, ...]:
    """Some columns beside a ``table`` of shape ``(columns, rows)``, as amounts: first their own, and then their labels.

    Each label gets an indicator, as far as there is room. A column with many labels also stays as their
    numbers, which show which rows share one. If the rows are ``timed``, a label must go with their steps, since
    a model of the series would be the worse for each column that tells nothing.
    """
    many, indicators = [], []
    for column in (column for column in columns if column.kind == "label"):
        if len(labels := common_labels(column)) > _MANY_LABELS and not timed:
            many.append(np.nan_to_num(column.numbers, nan=-1))
        if 0 < len(labels) <= _MOST_INDICATORS and (column.numbers != labels[0]).sum() >= _ROWS_A_LABEL:
            # The commonest label needs none, if every row has one of the others when it lacks that.
            covered = np.isin(column.numbers, labels).all()
            indicators += [(column.numbers == label).astype(float) for label in labels[int(covered) :]]
    if timed and indicators:
        steps, changes = np.diff(table), np.diff(indicators)
        seen, steps = steps == steps, np.nan_to_num(steps)
        variances = changes**2 @ seen.T * (steps**2).sum(1) / np.maximum(seen.sum(1), 1)
        indicators = list(compress(indicators, ((changes @ steps.T) ** 2 > _BEYOND_CHANCE**2 * variances).any(1)))
    amounts = [column for column in columns if column.kind != "label"]
    room = min(_MOST_COLUMNS, max(table.shape[1] // _ROWS_A_COLUMN, len(table) + _ALWAYS)) - len(table) - len(amounts)
    labels = many + sorted(indicators, key=lambda indicator: -indicator.sum())
    return (*amounts, *(Column("", "number", data) for data in labels[: max(0, room)]))


def places_among(columns: Sequence[Column]) -> tuple[int, int] | None:
    """The columns of longitude and latitude, by their names and their ranges."""
    found = [
        [j for j, c in enumerate(columns) if c.kind == "number" and c.named(role) and not (abs(c.data) > most).any()]
        for role, most in (("longitude", 360), ("latitude", 90))
    ]
    return (found[0][0], found[1][0]) if all(found) and found[0][0] != found[1][0] else None


def numbered(option: str, wanted: Iterable[Any], names: Sequence[Any]) -> list[int]:
    """The places of the columns that an option names, by their names or else by their indices from 0."""
    places = []
    for name in wanted:
        index = int(name) if isinstance(name, str) and name.isdecimal() else name
        if isinstance(name, bool | np.bool_) or not (name in names or _is_index(index, len(names))):
            listed = ", ".join(map(repr, names[:20])) + ", ..." * (len(names) > 20)
            raise checks.OptionError(f"{option} names {name!r}, which is not a column. The columns are: {listed}.")
        places.append(names.index(name) if name in names else int(index) % len(names))
    return places


def _is_index(value: Any, count: int) -> bool:
    return isinstance(value, numbers.Integral) and -count <= int(value) < count


def listed_classes(categorical: Any) -> list[Any] | None:
    """The columns that ``categorical`` names; ``None`` if it is true or false for all."""
    if isinstance(categorical, bool):
        return None
    if isinstance(categorical, Mapping) or not isinstance(categorical, Iterable):
        raise checks.OptionError(f"categorical must be True, False or a list of columns, not {categorical!r}.")
    return [categorical] if isinstance(categorical, str) else list(categorical)
