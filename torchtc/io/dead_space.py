"""Erasing old data that a library has left behind in a file, after it wrote the new data elsewhere."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from pathlib import Path

#: Where some bytes begin, and how many they are.
Span = tuple[int, int]
# A shorter stretch could be new data that equals the old by chance.
_SHORTEST = 16


def erase(source: Path, path: Path, old: Iterable[Span], live: Iterable[Span]) -> None:
    """In a changed copy of ``source``, write zeros where ``old`` data still lies, outside the ``live`` data."""
    with source.open("rb") as before, path.open("r+b") as after:
        for start, end in _outside(old, sorted(live)):
            before.seek(start)
            after.seek(start)
            if end - start >= _SHORTEST and before.read(end - start) == after.read(end - start):
                after.seek(start)
                after.write(bytes(end - start))


def _outside(spans: Iterable[Span], live: list[Span]) -> Iterator[tuple[int, int]]:
    ends = [start + length for start, length in live]
    for start, length in spans:
        end, k = start + length, bisect_right(ends, start)
        while k < len(live) and live[k][0] < end:
            yield start, max(start, live[k][0])
            start, k = ends[k], k + 1
        yield start, max(start, end)
