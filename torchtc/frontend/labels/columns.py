"""The columns of a table, wherever it comes from, and what their names suggest."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtc.frontend.labels.axes import Note
from torchtc.frontend.labels.times import DAY, factorised, from_calendar, month_of, parse_times
from torchtc.models.preparation.lattice import nodes_of

#: Patterns for a whole name, in lower case and with single spaces between its words.
NAMES = {
    "id": r"|(.* )?(id|key|no|nr)|index|row|record|recnum|unnamed.*|index level \d+",
    "code": r"(.* )?(code|fips|zip|zipcode|postcode|postalcode|plz|phone|sku|isbn)( no| number)?|postal|zip ?\d",
    "date": r"(.* )?(date|datetime|timestamp|epoch|year|datum|jahr|fecha)( .*)?|yr|yyyy|yyyymm(dd)?|unix ?time",
    "time": r"t|time( .*)?|zeit|month|week|day|doy|hour|minutes?|seconds?|step|frame|period|elapsed.*",
    "site": r"(.* )?(site|station|sensor|location|device|logger|meter|subject|patient|plot|well|city|country|id)( .*)?",
    "variable": r"(.* )?(var|variable|param|parameter|indicator|measure|measurement|"
    r"metric|quantity|element|pollutant|series|analyte|units?)( .*)?",
    "longitude": r"(.* )?(lon|long|lng|longitude)( deg.*| dd)?",
    "latitude": r"(.* )?(lat|latitude)( deg.*| dd)?",
    "remark": r"(.* )?(flags?|qc|qa|qf|quality|qualifiers?|status|notes?|comments?|remarks?)( .*)?",
}
_CALENDAR = ["year|yr|yyyy|yy|jahr", "month|mon?|mm|monat", "day|dy|dd|da|tag", "hour|hr|hh", "minute|min|mn|mi"]
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# A label that differs from another only in case or a full stop is a slip if it is this many times rarer.
_SLIP = 4
# Longer cells are no dates, and are not worth tidying.
_LONGEST = 64


class Column(NamedTuple):
    """One column.

    Attributes:
        kind: ``"number"``; ``"time"`` or ``"clock"``, in seconds; ``"label"``; or ``"other"``, which plays no part.
        data: Floats with NaN for an empty cell; for labels, the number of each and -1.
        ordered: Whether the numbers of the labels are in a known order, as for months.
        indexes: Whether the container says that it is an index, and not data.
        classes: Whether its numbers stand for labels that are to be filled.
        blank: For labels, True where the cell says that it is missing, as ``NA`` does, or a mask hides it.
    """

    name: str
    kind: str
    data: Any = None
    ordered: bool = False
    indexes: bool = False
    classes: bool = False
    blank: Any = False

    def named(self, *roles: str) -> bool:
        """Whether its name suggests one of the roles in ``NAMES``."""
        return any(re.fullmatch(NAMES[role], words_of(self.name)) for role in roles)

    @property
    def numbers(self) -> Any:
        """The data as floats, with NaN for a missing label too."""
        return np.where((self.data < 0) | self.blank, np.nan, self.data) if self.kind == "label" else self.data

    def examples(self, numbers: Any) -> Any:
        """For some of its numbers, the first row that has each."""
        known, rows = np.unique(self.data, return_index=True)
        places = np.searchsorted(known, numbers).clip(max=len(known) - 1)
        if (known[places] != numbers).any():
            raise ValueError(f"The column {self.name!r} can only take the labels that it has.")
        return rows[places]

    @property
    def whole(self) -> bool:
        """Whether no cell is empty."""
        return self.data is not None and bool(
            (self.data >= 0 if self.kind == "label" else self.data == self.data).all()
        )


def words_of(name: str) -> str:
    """A name as lower-case words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def text_column(name: str, texts: Any, dates: str | None, note: Note) -> Column:
    """A column of dates or of labels, from an array of trimmed UTF-8 cells. ``dates`` settles their order."""
    times = parse_times(texts)
    if times is None:
        return _labels(name, texts)
    order = dates if dates in times.readings else min(times.readings, key=lambda o: _irregularity(times.readings[o]))
    seconds = times.readings[order]
    rivals = [own for own in times.readings.values() if not np.array_equal(own, seconds, equal_nan=True)]
    if (bad := np.isnan(seconds) & (texts != b"")).any():
        cell = texts[bad][0].decode(errors="replace")
        note(f"The column {name!r} gives no positions, since {cell!r} does not fit its other dates. Correct it.")
        return _labels(name, texts)
    if dates != order and any(not np.array_equal(_nodes(own), _nodes(seconds)) for own in rivals):
        first = {"d": "day", "m": "month", "y": "year"}[order[0]]
        note(
            f"In the column {name!r}, day and month could be swapped, as in {texts[texts != b''][0].decode()!r}. "
            f"They are read with the {first} first, which spaces them most evenly. "
            "Settle it with --dates dmy or --dates mdy, or write them as 2024-01-31."
        )
    return Column(name, "clock" if times.clock else "time", seconds)


def coded_column(name: str, codes: Any, levels: Sequence[Any], dates: str | None, note: Note) -> Column:
    """As :func:`text_column`, from the distinct cells and each row's number among them, or -1."""
    texts = [str(level).strip().encode(errors="replace") for level in levels]
    if max(map(len, texts), default=0) > _LONGEST:
        return Column(name, "label", codes)
    return text_column(name, np.array([*texts, b""])[codes], dates, note)


def _nodes(seconds: Any) -> Any:
    return nodes_of(seconds[np.isfinite(seconds)], 16)[0]


def _irregularity(seconds: Any) -> tuple[int, int]:
    nodes = _nodes(seconds)
    return int(nodes.max()), int((np.diff(nodes) < 0).sum())


def _labels(name: str, texts: Any) -> Column:
    codes, raw = factorised(texts)
    if len(raw) == len(texts) and len(raw) > 12:
        return Column(name, "label", np.where(texts == b"", -1, codes))
    # The apostrophe is the one that keeps a new row's label from being a formula.
    plain = [
        " ".join(unicodedata.normalize("NFKC", t.decode(errors="surrogateescape")).split()).lstrip("'") for t in raw
    ]
    counts, commonest = np.bincount(codes), {}
    for i in np.argsort(counts, kind="stable"):
        commonest[plain[i].casefold().rstrip(".")] = i
    for i, label in enumerate(plain):
        j = commonest[label.casefold().rstrip(".")]
        plain[i] = plain[j] if _SLIP * counts[i] <= counts[j] else label
    merged, labels = factorised(plain)
    ranks: list[Any] = [month_of(label) if len(label) < 10 else None for label in labels]
    if None in ranks or len(set(ranks)) < max(3, len(ranks)):
        ranks = [_WEEKDAYS.index(label[:3].lower()) if label[:3].lower() in _WEEKDAYS else None for label in labels]
    ordered = None not in ranks and len(set(ranks)) == len(ranks)
    numbers = np.array(ranks if ordered else [i if label else -1 for i, label in enumerate(labels)])
    return Column(name, "label", numbers[merged][codes], ordered)


def joined_times(columns: Sequence[Column]) -> list[Column]:
    """The columns, with the parts of a time as one: year, month and so on, or a date and a time of day."""
    columns = [_as_date(column) for column in columns]
    parts: list[int] = []
    for names in _CALENDAR:
        found = [j for j, c in enumerate(columns) if re.fullmatch(names, words_of(c.name)) and c.whole]
        if not found or not (columns[found[0]].kind == "number" or (columns[found[0]].ordered and len(parts) == 1)):
            break
        parts.append(found[0])
    if len(parts) > 1:
        year, *rest = (columns[j].data for j in parts)
        seconds = from_calendar(year + np.where(year < 69, 2000, np.where(year < 100, 1900, 0)), *rest[:2])
        if np.isfinite(seconds).all():
            seconds = seconds + sum(part * unit for part, unit in zip(rest[2:], (3600, 60), strict=False))
            _merge(columns, parts, seconds)
    days = [j for j, c in enumerate(columns) if c.kind == "time" and not np.any(c.data % DAY > 0)]
    clocks = {j: c.data for j, c in enumerate(columns) if c.kind == "clock"}
    hours = (j for j, c in enumerate(columns) if c.kind == "number" and re.fullmatch(_CALENDAR[3], words_of(c.name)))
    clocks |= {j: columns[j].data * 3600 for j in hours if columns[j].whole and columns[j].data.max() <= 24}
    if days and clocks:
        j, seconds = next(iter(clocks.items()))
        _merge(columns, [days[0], j], columns[days[0]].data + seconds)
    return [_past_midnight(column) if column.kind == "clock" else column for column in columns]


def _merge(columns: list[Column], parts: list[int], seconds: Any) -> None:
    for j in parts:
        columns[j] = columns[j]._replace(kind="time" if j == parts[0] else "other", data=seconds, ordered=False)


def _as_date(column: Column) -> Column:
    """A column of numbers such as 20240131 or 202401, under a name such as date, as times."""
    if column.kind != "number" or not column.named("date", "time") or not column.whole or np.any(column.data % 1):
        return column
    digits = len(str(int(min(column.data.max(), 1e18))))
    if digits not in (6, 8, 10, 12, 14) or column.data.min() < 18 * 10 ** (digits - 2):
        return column
    pairs = [column.data // 10**power % 100 for power in range(digits - 6, -1, -2)]
    seconds = from_calendar(column.data // 10 ** (digits - 4), *pairs[:2])
    seconds = seconds + sum(
        np.where(p < 61, p, np.nan) * unit for p, unit in zip(pairs[2:], (3600, 60, 1), strict=False)
    )
    return column._replace(kind="time", data=seconds) if np.isfinite(seconds).all() else column


def _past_midnight(column: Column) -> Column:
    """Times of day with no date. Where they fall back by more than half a day, the next day has begun."""
    steps = np.diff(column.data, prepend=column.data[:1])
    in_order = column.whole and not ((steps < 0) & (steps > -DAY / 2)).any()
    return column._replace(kind="time", data=column.data + in_order * DAY * np.cumsum(steps <= -DAY / 2))
