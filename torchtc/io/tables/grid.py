"""Where the cells of delimited text lie. The bytes are kept, so that whatever is not changed comes back as typed."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_QUOTE, _CR, _LF, _SPACE = b'"\r\n '
# A column is held as an array of this width at most. Longer cells are text, and are told apart by a hash.
_WIDEST = 64


class Grid:
    """The cells of some text in UTF-8, or in another encoding that keeps ASCII as it is.

    Attributes:
        starts, ends: The span of each cell, row after row.
        firsts, counts: For each row, its first cell and its number of cells.
        used: For each row, how many cells it has up to the last one that is not empty.
    """

    def __init__(self, content: bytes, delimiter: str):
        self.content, self.delimiter = content, delimiter.encode()
        self.closed = content.endswith((b"\n", b"\r"))
        self.bytes = raw = np.frombuffer(content + b"\n" * (not self.closed) + bytes(_WIDEST), np.uint8)
        marks = np.flatnonzero((raw == self.delimiter[0]) | (raw == _LF) | (raw == _CR))
        marks = marks[np.searchsorted(self._quotes(), marks) % 2 == 0] if b'"' in content else marks
        paired = (raw[marks] == _CR) & (raw[marks + 1] == _LF)
        single = np.append(True, ~paired[:-1])
        self.ends = marks[single]
        self.starts = np.append(0, (self.ends + 1 + paired[single])[:-1])
        lasts = np.flatnonzero(raw[self.ends] != self.delimiter[0])
        self.firsts = np.append(0, lasts[:-1] + 1)
        self.counts = lasts + 1 - self.firsts
        self._low, self._high = self._trimmed()
        latest = np.maximum.accumulate(np.where(self._high > self._low, np.arange(len(self.ends)), -1))
        self.used = np.maximum(latest[lasts] + 1 - self.firsts, 0)

    def row(self, i: int) -> list[str]:
        """The cells of a row, without their quotes and the spaces around them."""
        return [
            self._cell(cell).decode(errors="replace") for cell in range(self.firsts[i], self.firsts[i] + self.counts[i])
        ]

    def column(self, j: int, rows: Any) -> Any:
        """Likewise those of a column, as an array of bytes. A short row has an empty cell."""
        there = self.counts[rows] > j
        cells = self.firsts[rows] + j * there
        low, lengths = self._low[cells], (self._high[cells] - self._low[cells]) * there
        width = int(np.clip(lengths.max(initial=1), 1, _WIDEST))
        matrix = np.lib.stride_tricks.sliding_window_view(self.bytes, width)[low]
        matrix *= np.arange(width, dtype=np.uint8) < np.minimum(lengths, width).astype(np.uint8)[:, None]
        texts = matrix.view(f"S{width}")[:, 0]
        for i in np.flatnonzero(lengths > _WIDEST):
            texts[i] = texts[i][:40] + b"...%x" % abs(hash(self._cell(cells[i])))
        return texts

    def line(self, i: int) -> int:
        """The line on which a row begins."""
        return len(re.findall(rb"\r\n?|\n", self.content[: self.starts[self.firsts[i]]])) + 1

    def newline(self) -> bytes:
        """How its first line ends."""
        found = re.search(rb"\r\n?|\n", self.content)
        return found[0] if found else b"\n"

    def typed(self, i: int, j: int) -> bytes:
        """A cell with its quotes."""
        return (
            self.content[self.starts[self.firsts[i] + j] : self.ends[self.firsts[i] + j]] if j < self.counts[i] else b""
        )

    def changed(
        self, rows: Any, columns: Any, texts: Sequence[bytes], added: Iterable[bytes] = (), after: int = 0
    ) -> bytes:
        """The text with other cells at these places, which are in order, and with ``added`` lines ``after`` a row."""
        beyond = columns >= self.counts[rows]
        cells = self.firsts[rows] + np.minimum(columns, self.counts[rows] - 1)
        starts, ends, texts = (
            np.where(beyond, self.ends[cells], self.starts[cells]).tolist(),
            self.ends[cells].tolist(),
            list(texts),
        )
        for k in np.flatnonzero(beyond):
            reached = columns[k - 1] if k and rows[k - 1] == rows[k] and beyond[k - 1] else self.counts[rows[k]] - 1
            texts[k] = self.delimiter * int(columns[k] - reached) + texts[k]
        end, newline = int(self.ends[self.firsts[after] + self.counts[after] - 1]), self.newline()
        kept = [self.content[a:b] for a, b in zip([0, *ends], [*starts, end], strict=True)]
        pieces = [piece for pair in zip(kept, [*texts, b""], strict=True) for piece in pair]
        return b"".join([*pieces, *(newline + line for line in added), self.content[end:]])

    def _cell(self, cell: int) -> bytes:
        return self.content[self._low[cell] : self._high[cell]].replace(b'""', b'"')

    def _quotes(self) -> Any:
        """The quotes that open and close cells."""
        quotes, edge = np.flatnonzero(self.bytes == _QUOTE), [self.delimiter[0], _CR, _LF, _QUOTE, 0]
        if len(quotes) % 2 == 0 and np.isin(self.bytes[np.append(quotes[::2] - 1, quotes[1::2] + 1)], edge).all():
            return quotes
        # Some stand inside a cell, as in 5" pipe, or after a space.
        spans: list[int] = []
        mark = re.escape(self.delimiter)
        pattern = rb'(?<![^%b\r\n]) *(?:("[^"]*(?:""[^"]*)*") *(?![^%b\r\n])|("[^"]*\Z))' % (mark, mark)
        for found in re.finditer(pattern, self.content):
            if found[2]:
                line = self.content.count(b"\n", 0, found.start()) + 1
                raise ValueError(
                    f"line {line} opens a quote that is never closed. Close it, or check whether the file is cut off"
                )
            spans += found.span(1)
        return np.array(spans, np.int64) - np.arange(len(spans)) % 2

    def _trimmed(self) -> tuple[Any, Any]:
        low, high, raw = self.starts.copy(), self.ends.copy(), self.bytes
        for unquote in (True, False):
            for edge, shift, step in ((low, 0, 1), (high, -1, -1)):
                cells = np.flatnonzero(raw[edge + shift] <= _SPACE)
                while len(cells := cells[(low[cells] < high[cells]) & (raw[edge[cells] + shift] <= _SPACE)]):
                    edge[cells] += step
            if not unquote or b'"' not in self.content:
                break
            quoted = (high - low > 1) & (raw[low] == _QUOTE) & (raw[high - 1] == _QUOTE)
            low, high = low + quoted, high - quoted
        return low, high


def quoted(text: bytes, delimiter: bytes) -> bytes:
    """A cell as it must be written."""
    return b'"' + text.replace(b'"', b'""') + b'"' if delimiter in text or re.search(rb'["\r\n]', text) else text
