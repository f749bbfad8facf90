"""The nearest patches in a window. Neighbouring candidates are the lanes of a vector, and the choice is exact."""

from typing import Any

import numpy as np

from torchtc.functional.kernels.compiler import helper, kernel
from torchtc.functional.kernels.vectors import (
    below,
    broadcast,
    entry,
    fma,
    lanes,
    load,
    lowest_bit,
    minus,
    plus,
    splat,
    spliced,
    store,
    summed,
    where_below,
)

Array = Any

# The search for a limit on the distance ends once at most so many more candidates pass it than are wanted.
_SPARE = 24


@helper
def _distances(x: Array, offsets: Array, references: Array, corner: int, strips: Array, out: Array) -> None:
    """From the four patches in ``references`` to those in the ``strips``. Each of the four gets a row of ``out``."""
    size, pitch, infinite = len(offsets), len(strips) * lanes(x), splat(x, np.inf)
    for strip in range(len(strips)):
        first, valid = corner + strips[strip, 0], strips[strip, 1]
        a = b = c = d = splat(x, 0)
        for k in range(size):
            candidates = load(x, first + entry(offsets, k))
            step = minus(candidates, broadcast(references, 4 * k))
            a = fma(step, step, a)
            step = minus(candidates, broadcast(references, 4 * k + 1))
            b = fma(step, step, b)
            step = minus(candidates, broadcast(references, 4 * k + 2))
            c = fma(step, step, c)
            step = minus(candidates, broadcast(references, 4 * k + 3))
            d = fma(step, step, d)
        place = strip * lanes(x)
        store(out, place, spliced(a, valid, infinite))
        store(out, place + pitch, spliced(b, valid, infinite))
        store(out, place + 2 * pitch, spliced(c, valid, infinite))
        store(out, place + 3 * pitch, spliced(d, valid, infinite))


@helper
def _count_below(values: Array, first: int, last: int, limit: float) -> float:
    bound, one, zero = splat(values, limit), splat(values, 1), splat(values, 0)
    counts = zero
    for place in range(first, last, lanes(values)):
        counts = plus(counts, where_below(load(values, place), bound, one, zero))
    return summed(counts)


@helper
def _limits(values: Array, first: int, last: int, wanted: int, guess: float) -> tuple[float, float]:
    """A limit with at most a few too many values below it. If that is too few, the rest tie, below the second."""
    low, high, limit = 0.0, np.inf, guess
    while True:
        count = _count_below(values, first, last, limit)
        if wanted <= count <= wanted + _SPARE:
            return limit, limit
        if count < wanted:
            low = limit
        else:
            high = limit
        # Distances span many decades, so the search is geometric. It ends at the precision of the values.
        if high < 1e-30 or low > 1e30 or high < low * (1 + 1e-15):
            return low, high
        limit = 2 * low if high == np.inf else min(high / 2, high * high / guess) if low == 0 else np.sqrt(low * high)


@helper
def _collect(values: Array, first: int, last: int, low: float, high: float, most: int, found: Array, n: int) -> int:
    """Add the places of the values from ``low`` up to ``high`` to the ``n`` in ``found``, until there are ``most``."""
    floor, ceiling = splat(values, low), splat(values, high)
    for place in range(first, last, lanes(values)):
        vector = load(values, place)
        bits = below(vector, ceiling) & ~below(vector, floor)
        while bits and n < most:
            found[n] = place + lowest_bit(bits)
            n, bits = n + 1, bits & (bits - 1)
    return n


@kernel
def match(
    x: Array,
    offsets: Array,
    anchors: Array,
    strips: Array,
    window: Array,
    starts: Array,
    corners: Array,
    origins: Array,
    out: Array,
) -> None:
    """For each reference in some blocks, the nearest patches in the block's window.

    Args:
        x: The batch, with a vector to spare at its end. ``offsets`` are those of a patch's entries in it.
        anchors: The origins of the references. Those of block ``i`` are ``starts[i]`` to ``starts[i + 1]``.
        strips: For each vector of candidates, its offset from the corner, and how many of its lanes are in the window.
        corners: The origin of each block's first candidate.
        out: A row for each reference. It gets the block's entry in ``origins`` plus the lane's entry in ``window``.
    """
    wanted, pitch = out.shape[1], len(strips) * lanes(x)
    references, distances = np.empty(4 * len(offsets), x.dtype), np.empty(4 * pitch, x.dtype)
    found, ties = np.empty(wanted + _SPARE, np.intp), np.empty(wanted + _SPARE, np.intp)
    nearest, guess = np.empty(wanted + _SPARE + lanes(x), x.dtype), 0.1
    for block in range(len(corners)):
        for first in range(starts[block], starts[block + 1], 4):
            rows = min(4, starts[block + 1] - first)
            for row in range(4):
                for k in range(len(offsets)):
                    references[4 * k + row] = entry(x, anchors[first + min(row, rows - 1)] + offsets[k])
            _distances(x, offsets, references, corners[block], strips, distances)
            for row in range(rows):
                begin, end = row * pitch, (row + 1) * pitch
                low, high = _limits(distances, begin, end, wanted, guess)
                guess = high if 1e-12 < high < 1e12 else 0.1
                n = _collect(distances, begin, end, 0.0, low, len(found), found, np.intp(0))
                if n < wanted:
                    n = _collect(distances, begin, end, low, high, wanted, found, n)
                for i in range(n):
                    nearest[i], ties[i] = entry(distances, found[i]), 0
                store(nearest, n, splat(x, np.inf))
                # A candidate's rank is the number that are nearer. Ties stay in the order of the window.
                for i in range(n):
                    nearer = int(_count_below(nearest, np.intp(0), n, np.float64(nearest[i])))
                    if nearer + ties[nearer] < wanted:
                        out[first + row, nearer + ties[nearer]] = origins[block] + window[found[i] - begin]
                    ties[nearer] += 1
