"""Finding a table among what stands around it: titles, a preamble, rows of units, totals and notes."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from torchtc.frontend.labels.times import is_time
from torchtc.io.tables.grid import Grid
from torchtc.io.tables.numbers import is_gap, is_number

# The header is among so many first rows. So many more, from all over, tell what each column holds.
_HEAD, _SAMPLE = 300, 60
_GAP, _NUMBER, _DATE, _TEXT = "-", "n", "d", "t"
_SUMMARIES = [
    spelling + colon
    for word in (b"total", b"totals", b"grand total", b"subtotal", b"sum", b"mean", b"average")
    for spelling in {word, word.upper(), word.title(), word.capitalize()}
    for colon in (b"", b":")
]


class Body(NamedTuple):
    """The names of the columns, empty if there is no header; the rows of data; and the row of the header."""

    names: list[str]
    rows: Any
    header: int | None


def find_body(grid: Grid, gaps: Collection[str]) -> Body:
    """The table in a grid of cells."""
    rows = np.flatnonzero((grid.used > 0) & ~_comments(grid))
    if not len(rows):
        raise ValueError("it is empty")
    layout = _Layout(grid, rows, gaps)
    header, first = layout.head()
    names = [] if header is None else layout.cells[header]
    rows = rows[rows >= first]
    if not len(rows):
        raise ValueError("it has no rows of numbers. In a text file, commas, semicolons, tabs or bars must part them")
    if (
        header is not None
        and len(names) + 1 == grid.used[rows].max() == layout.full
        and layout.usual[0] != _GAP
        and all(names)
    ):
        names = ["", *names] if np.median(grid.used[rows]) == layout.full else names  # R gives row names no heading
    rows = layout.without_remarks(rows, names)
    width = len(names) if names and np.median(grid.used[rows]) <= len(names) else max(len(names), layout.full)
    short = rows[grid.counts[rows] < min(width, layout.full)]
    # Some programs leave out empty cells at the end of a row. If only an unfinished last line does, it was cut off.
    cut = short if short.tolist() == [len(grid.counts) - 1] and not grid.closed else short[:0]
    for i in np.append(rows[grid.used[rows] > width] if names else cut[:0], cut)[:1]:
        raise ValueError(
            f"line {grid.line(i)} has {grid.counts[i]} cells, and the others {min(width, layout.full)}, "
            "so it is cut off or misquoted"
        )
    width = max(int(grid.used[rows].max(initial=0)), 0 if header is None else int(grid.used[header]))
    names = [*names, *[""] * width][:width]
    return Body(names, np.union1d(rows, layout.empty_rows(rows, header)) if (grid.used == 0).any() else rows, header)


def _comments(grid: Grid) -> Any:
    starts = grid.starts[grid.firsts]
    marked = (grid.bytes[starts] == ord("#")) | (
        (grid.bytes[starts] == ord("`")) & (grid.bytes[starts + 1] == ord("`"))
    )
    for i in np.flatnonzero(marked).tolist():
        first = grid.row(i)[0]
        marked[i] = not (is_gap(first) or re.fullmatch(r"#\d*", first)) or (grid.used[i] == 1 and first == "#")
    return marked


class _Layout:
    """The kind of each cell in a sample of the rows, and the usual kind in each column."""

    def __init__(self, grid: Grid, rows: Any, gaps: Collection[str]):
        self.grid, self.gaps, self.first_rows = grid, gaps, rows[:_HEAD].tolist()
        spread = rows[np.linspace(len(rows) // 2, len(rows) - 1, _SAMPLE).astype(int)].tolist()
        self.cells: dict[int, list[str]] = {}
        self._kinds: dict[int, str] = {}
        numbered = [i for i in dict.fromkeys(spread) if _NUMBER in self.kinds(i)]
        numbered = numbered or [i for i in self.first_rows if _NUMBER in self.kinds(i)] or spread
        counts = Counter(int(grid.counts[i]) for i in numbered)
        self.full = max(count for count in counts if 4 * counts[count] >= max(counts.values()))
        tallies = [Counter(self.kinds(i)[j : j + 1] for i in numbered) for j in range(self.full)]
        self.usual = "".join(
            max((_GAP, _NUMBER, _DATE, _TEXT), key=lambda kind: own[kind] * (kind != _GAP)) for own in tallies
        )
        self.numeric = [j for j, kind in enumerate(self.usual) if kind == _NUMBER]

    def kinds(self, i: int) -> str:
        """A letter for each cell of a row."""
        if i not in self._kinds:
            self.cells[i] = self.grid.row(i)
            self._kinds[i] = "".join(
                _GAP if is_gap(cell, self.gaps) else _NUMBER if is_number(cell) else _DATE if is_time(cell) else _TEXT
                for cell in self.cells[i]
            )
        return self._kinds[i]

    def fits(self, i: int) -> bool:
        """Whether a row looks like data."""
        kinds = self.kinds(i)
        pairs = [(own, usual) for own, usual in zip(kinds, self.usual, strict=False) if _GAP not in (own, usual)]
        wrong = sum(own != usual and usual != _TEXT for own, usual in pairs)
        right = sum(own == usual != _TEXT for own, usual in pairs)
        return right > 0 and right >= wrong and (kinds[0] != _TEXT or self.usual[0] in (_TEXT, _GAP) or right > 2)

    def head(self) -> tuple[int | None, int]:
        """The row of the header, if there is one, and the first row of data."""
        block: list[int] = []
        data: list[int] = []
        for i in self.first_rows:
            # A preamble of names and values can look like data. It has another width, or an empty line ends it.
            apart = (
                not data
                or (self.grid.used[i - 1] == 0 and _NUMBER not in self.kinds(i))
                or all(
                    self.grid.used[k] < min(3, len(self.usual.rstrip(_GAP)))
                    and self.grid.used[k] == 2
                    and _TEXT in self.kinds(k)
                    for k in data
                )
            )
            if (
                apart
                and self._is_heading(i, block if not data else [])
                and (not data or not block or self.cells[i] != self.cells[block[-1]])
                and (not data or any(_NUMBER in self.kinds(k) for k in self.first_rows if k > i))  # else it is a note
            ):
                block, data = [*block, i] if not data and (not block or self.grid.used[i - 1]) else [i], []
            elif self.fits(i) or (
                block
                and self.grid.counts[i] >= self.full
                and (self.grid.used[i] > 1 or self.usual[0] == self.kinds(i)[0])
            ):
                data.append(i)
                if len(data) > 30 and self.grid.counts[data[0]] >= self.full > 2:
                    break

        def merit(i: int) -> tuple[bool, bool, int]:
            worded = {cell for cell in self.cells[i][1 : self.full] if cell}
            return (
                self.cells[i][0] != "TOA5",
                len(worded) >= len(self.usual[1:].replace(_GAP, "")),
                self.kinds(i).count(_NUMBER) == 0,
            )

        return max(block, key=merit, default=None), data[0] if data else len(self.grid.counts)

    def _is_heading(self, i: int, above: list[int]) -> bool:
        """Whether a row holds names, or below some names their units."""
        kinds, cells = self.kinds(i), self.cells[i]
        over = "".join(kinds[j : j + 1] for j in self.numeric)
        if above and self.grid.used[above[-1]] > (self.full > 1) and above[-1] == i - 1:
            # A date, a label that comes again, or a spreadsheet's error marks a row of data whose value is merely bad.
            later = [self.cells[k] for k in self.cells if k > i and self.kinds(k).count(_NUMBER)]
            labels = [j for j, kind in enumerate(kinds[: self.full]) if kind == _TEXT == self.usual[j]]
            if any(row[j : j + 1] == [cells[j]] for j in labels for row in later) or any(
                re.match(r"[#<>]", cell) for cell in cells
            ):
                return False
            if _DATE in kinds and _DATE in self.usual:
                return False
        if _NUMBER not in over:
            unlabelled = _DATE not in kinds if _DATE in self.usual else _TEXT in self.usual and not kinds.strip(_GAP)
            return bool(over.strip(_GAP)) or (bool(above) and unlabelled)
        if _TEXT in over or _DATE in over:
            return not self.fits(i) and over.count(_NUMBER) < len(over) / 2 + 1 and _DATE not in kinds[:1]
        return self._counts(i, above)

    def _counts(self, i: int, above: list[int]) -> bool:
        """Whether the numbers in a row head the columns, as years do."""
        kinds, cells = self.kinds(i), self.cells[i]
        heads = [cells[j] for j in self.numeric if j < len(cells) and cells[j]]
        if self.grid.counts[i] < self.full or any(self.grid.used[k] >= self.grid.used[i] for k in above):
            return False
        if self.usual[0] in (_TEXT, _DATE) and (kinds[0] == _GAP or (kinds[0], self.usual[0]) == (_TEXT, _DATE)):
            return len(heads) == len(self.numeric) and (self.grid.used[i] > 2 or kinds[0] == _GAP)
        try:
            numbers = np.array(heads, float)
        except ValueError:
            return False
        steps, whole = np.diff(numbers), all(map(str.isdigit, heads))
        if len(heads) < 2 or not ((steps > 0).all() or (steps < 0).all()):
            return False
        below = [
            self.cells[k][j] for k in self.cells if k > i for j in self.numeric if self.kinds(k)[j : j + 1] == _NUMBER
        ]
        others = np.array([float(cell) for cell in below if re.fullmatch(r"-?\d+\.?\d*", cell, re.ASCII)] or [np.nan])
        labelled, counts = self.usual[0] != _NUMBER, all(map(str.isdigit, below))
        if whole and ((numbers >= 1600) & (numbers <= 2200)).all():
            return labelled or not (counts and ((others >= 1600) & (others <= 2200)).all())
        if whole and (len(heads) > 2 or numbers[0] == 0) and (steps == steps[0]).all() and steps[0] > 0:
            return labelled or not counts
        # A scale such as wavelengths lies far from all readings.
        return len(heads) > 2 and len(below) > 20 and bool(numbers.min() > others.max() + 3 * np.ptp(others))

    def without_remarks(self, rows: Any, names: list[str]) -> Any:
        """The rows that are no total, note or repeated header."""
        grid, keep = self.grid, np.ones(len(rows), bool)
        for j in {0, *[j for j, kind in enumerate(self.usual) if kind in (_TEXT, _DATE)][:3]}:
            cells = grid.column(j, rows)
            totals = np.isin(cells, _SUMMARIES)
            # Where mean is one label among others, it comes again and again.
            keep &= ~totals if totals.sum() <= max(3, len(rows) / 10) else True
            for k in np.flatnonzero(cells == names[j].encode()).tolist() if j < len(names) and names[j] else ():
                keep[k] &= grid.row(rows[k]) != names
        for k in np.flatnonzero((grid.used[rows] == 1) & (self.full > 1)).tolist():
            i = int(rows[k])
            if self.kinds(i)[0] == _TEXT:
                # A label whose cells are all empty is a row of data, unless an empty line sets it apart.
                beside = k == 0 or (rows[k - 1] == i - 1 and keep[k - 1])
                keep[k] &= self.usual[0] == _TEXT and grid.counts[i] >= self.full and beside
        last = len(rows)
        while last > 1 and not self.fits(int(rows[last - 1])) and _NUMBER not in self.kinds(int(rows[last - 1]))[1:]:
            last -= 1
        for k in range(last, len(rows)):
            keep[k] &= (
                keep[k - 1]
                and rows[k - 1] == rows[k] - 1
                and (self.kinds(int(rows[k]))[0] in (self.usual[0], _GAP) or self.full == 1)
            )
        return rows[keep]

    def empty_rows(self, rows: Any, header: int | None) -> Any:
        """With no labels, an empty row among the data is a row of gaps; in a single column, so is an empty line."""
        grid, empty = self.grid, np.flatnonzero(self.grid.used == 0)
        if set(self.usual) - {_NUMBER, _GAP}:
            return empty[:0]
        empty = empty[(empty > (rows[0] if header is None else header)) & (grid.counts[empty] >= self.full)]
        if self.full > 1:
            return empty[(empty > rows[0]) & (empty < rows[-1])]
        if len(rows) > 2 and (np.diff(rows) % 2 == 0).all():  # every line is followed by an empty one
            return empty[(empty < rows[-1]) & ((empty - rows[0]) % 2 == 0)]
        return empty[(empty < rows[-1]) | (grid.bytes[grid.starts[grid.firsts[empty]]] == ord('"'))]
