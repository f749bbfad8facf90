"""Dates and times of day as people spell them.

A column has only a few *shapes*, which are its cells with every digit as 0. Each shape is matched once, and its
fields are then read from all its cells together.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

DAY = 86400.0

# The first letters of the months in English, and where they differ in German, French, Spanish, Italian and Dutch.
_MONTHS = [
    "jan|ene|gen|jän", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott", "nov", "dec|dez|déc|dic",
]  # fmt: skip
_FIELDS = {"Y": "(?P<Y>0000)", "y": "(?P<Y>0000|00)", "m": "(?P<m>00?)", "d": "(?P<d>00?)(?:st|nd|rd|th)?"}
_FIELDS |= {"b": r"(?P<b>[a-z\x80-\xff]{3,10})", "_": "[-/. ,]{1,2}", "s": "[-/. ,]{0,2}"}
#: For each spelling of a date, the order that it assumes, if it has rivals.
_DATES = [
    ("{Y}{_}{m}{_}{d}", ""),
    ("{d}{_}{m}{_}{y}", "dmy"),
    ("{m}{_}{d}{_}{y}", "mdy"),
    ("(?P<Y>00){_}(?P<m>00){_}(?P<d>00)", "ymd"),
    ("{d}{s}{b}{s}{y}", ""),
    ("{b}{s}{d}{_}{y}", ""),
    ("{Y}{s}{b}(?:{s}{d})?", ""),
    ("{b}{s}'?{y}", ""),
    ("{Y}(?P<m>00)(?P<d>00)", ""),
    ("{Y}[-/m]{m}", ""),
    ("{m}[-/]{Y}", ""),
    ("{Y}{s}q(?P<q>0)", ""),
    ("q(?P<q>0){s}{Y}", ""),
    ("{Y}{s}w(?P<w>00)", ""),
    ("{Y}(?:年|년 ?){m}(?:月|월 ?)(?:{d}(?:日|일))?", ""),
]
_CLOCK = r"(?P<H>00?)(?:(?:[:.h]|(?<=t00))(?P<M>00)(?:[:.]?(?P<S>00)(?:[.,](?P<f>0+))?)?)? ?(?:(?P<p>[ap])\.?m\.?)?"
_ZONE = r" ?(?P<name>z|[a-z]{3,4})? ?(?:(?P<sign>[-+])(?P<zH>00?)(?::?(?P<zM>00))?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_PATTERNS = [
    (re.compile(f"{_WEEKDAY}{date.format(**_FIELDS)}\\.?(?:[ t_,:]+{_CLOCK}{_ZONE})?".encode()), order)
    for date, order in _DATES
]
_CLOCK_ALONE = re.compile(f"(?=00?:00){_CLOCK}".encode())
_SUMMER = re.compile(rb"[a-z]{1,2}dt|[cew]est|bst|mesz")
_AS_SHAPE = np.frombuffer(re.sub(rb"\d", b"0", bytes(range(256)).lower()), np.uint8)
# A column of dates has far fewer shapes than this, and at least this share of its cells are dates.
_MOST_SHAPES, _MOSTLY = 2000, 0.8


class Times(NamedTuple):
    """Seconds under each order of day and month that fits best, NaN for a bad cell. A ``clock`` has no date."""

    readings: dict[str, Any]
    clock: bool = False


def factorised(texts: Any) -> tuple[Any, list[Any]]:
    """The number of each entry among the distinct ones, and those, as they first appear."""
    items = texts.tolist() if isinstance(texts, np.ndarray) else texts
    numbers = {item: number for number, item in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(numbers.__getitem__, items), np.int64, len(items)), list(numbers)


def matrix_of(texts: Any) -> Any:
    """An array of bytes as a matrix, with a row for each entry."""
    return np.ascontiguousarray(texts).view(np.uint8).reshape(len(texts), texts.itemsize)


def is_time(text: str) -> bool:
    """Whether one cell is spelled like a date or a time of day."""
    shape = re.sub(r"\d", "0", text.strip().lower()).encode()
    return bool(_matches(shape) or _CLOCK_ALONE.fullmatch(shape))


def month_of(name: str) -> int | None:
    """The number of a month, from its name."""
    return next((number for number, starts in enumerate(_MONTHS, 1) if re.match(starts, name.lower())), None)


def parse_times(texts: Any) -> Times | None:
    """The times in an array of trimmed UTF-8 cells, if most of those that are not empty are times."""
    written = texts != b""
    sample = texts[written][:: max(1, written.sum() // 20)]
    if 2 * sum(is_time(cell.decode(errors="replace")) for cell in sample) <= len(sample):
        return None
    digits = matrix_of(texts)
    shapes = _AS_SHAPE[digits].view(texts.dtype)[:, 0]
    codes, distinct = (None, [shapes[0]]) if (shapes == shapes[0]).all() else factorised(shapes)
    if len(distinct) > _MOST_SHAPES:
        return None
    readings = {order: np.full(len(texts), np.nan) for order in ("dmy", "mdy", "ymd", "clock")}
    for code, shape in enumerate(distinct):
        rows = slice(None) if codes is None else np.flatnonzero(codes == code)
        for order, match in (_matches(shape) or {"clock": _CLOCK_ALONE.fullmatch(shape)}).items():
            if match is not None:
                seconds = _seconds(match, digits[rows])
                for own in [order] if order else ["dmy", "mdy", "ymd"]:
                    readings[own][rows] = seconds
    counts = {order: np.isfinite(seconds).sum() for order, seconds in readings.items()}
    best = {order: readings[order] for order in readings if counts[order] == max(counts.values())}
    return Times(best, "clock" in best) if max(counts.values()) >= _MOSTLY * written.sum() else None


def from_calendar(year: Any, month: Any = 1, day: Any = 1) -> Any:
    """Seconds since 1970; NaN for a day that does not exist."""
    months = (np.asarray(year, np.int64) - 1970) * 12 + np.asarray(month, np.int64) - 1
    first, following = ((months + k).astype("M8[M]").astype("M8[D]").astype(np.int64) for k in (0, 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first) & (year > 999) & (year < 3000)
    return np.where(exists, (first + day - 1) * DAY, np.nan)


def seconds_of(values: Sequence[Any] | Any) -> Any:
    """NumPy's dates or durations as seconds; NaN for NaT."""
    values = np.asarray(values)
    return (values - np.datetime64(0, "s") if values.dtype.kind == "M" else values) / np.timedelta64(1, "s")


def _matches(shape: bytes) -> dict[str, re.Match[bytes] | None]:
    found: dict[str, re.Match[bytes] | None] = {}
    for pattern, order in _PATTERNS:
        match = pattern.fullmatch(shape)
        if match and ("b" not in pattern.groupindex or month_of(match["b"].decode(errors="replace"))):
            found.setdefault(order, match)
    return {"": found[""]} if "" in found else found


def _seconds(match: re.Match[bytes], digits: Any) -> Any:
    fields = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str, default: int = 0) -> Any:
        value = np.full(len(digits), 0 if name in fields else default, np.int64)
        for place in range(*match.span(name))[:15] if name in fields else ():
            value = value * 10 + (digits[:, place] - ord("0"))
        return value

    hour, minute = number("H"), number("M")
    hour = hour % 12 + 12 * (fields["p"] == b"p") if "p" in fields else hour
    seconds = hour * 3600.0 + minute * 60 + number("S") + number("f") / 10.0 ** min(15, len(fields.get("f", b"")))
    seconds[(hour > 24) | (minute > 59)] = np.nan
    if "Y" not in fields:
        return seconds
    offset = (number("zH") * 3600 + number("zM") * 60) * (-1 if fields.get("sign") == b"-" else 1)
    seconds -= offset if "sign" in fields else 3600 * bool(_SUMMER.fullmatch(fields.get("name", b"")))
    year = number("Y")
    year = year + np.where(year < 69, 2000, 1900) if len(fields["Y"]) == 2 else year
    month = number("m", (month_of(fields["b"].decode(errors="replace")) or 0) if "b" in fields else 1)
    if "w" in fields:
        fourth = from_calendar(year, 1, 4)  # always in the first week
        return fourth - (fourth / DAY + 3) % 7 * DAY + (number("w") - 1) * 7 * DAY + seconds
    return from_calendar(year, 3 * number("q") - 2 if "q" in fields else month, number("d", 1)) + seconds
