"""The weights of patch groups and their products, one group at a time, so that its matrices stay in the cache.

Matrices are flat, with rows of whole vectors and some rows to spare. A group's weights are stored as *panels*, each
one vector wide, which a product reads straight through. A patch is a few *pieces* of at most one vector: rows of its
offset from the origin, its place in the patch and its length.
"""

from typing import Any

import numpy as np

from torchtc.functional.kernels.compiler import helper, kernel
from torchtc.functional.kernels.vectors import (
    broadcast,
    entry,
    fma,
    lanes,
    load,
    minus,
    plus,
    splat,
    spliced,
    store,
    times,
)

Array = Any

# A product sums this many rows at once, which fills the registers of AVX2.
_ROWS = 6


@helper
def _aligned(count: int, like: Array) -> Array:
    """Zeros that begin at a line of the cache."""
    block = np.empty(count + lanes(like), like.dtype)
    for i in range(len(block)):
        block[i] = 0
    return block[-(np.intp(block.ctypes.data) // like.itemsize) % lanes(like) :]


@helper
def _gather(x: Array, origins: Array, count: int, pieces: Array, size: int, out: Array, pitch: int) -> None:
    """Copy patches into rows that end in zeros. Each piece overwrites what the one before wrote beyond its end."""
    last_safe = len(x) - lanes(x) - pieces[len(pieces) - 1, 0]
    for row in range(count):
        origin = origins[row]
        if origin <= last_safe:
            for i in range(len(pieces)):
                store(out, row * pitch + pieces[i, 1], load(x, origin + pieces[i, 0]))
        else:
            for i in range(len(pieces)):
                for lane in range(pieces[i, 2]):
                    out[row * pitch + pieces[i, 1] + lane] = x[origin + pieces[i, 0] + lane]
        store(out, row * pitch + size, splat(x, 0))


@helper
def _scatter(rows: Array, pitch: int, origins: Array, count: int, pieces: Array, out: Array, shift: int) -> None:
    """Add rows to the patches of ``out``, which has a vector to spare at its end."""
    zero = splat(out, 0)
    for i in range(len(pieces)):
        offset, place, length = pieces[i, 0] + shift, pieces[i, 1], pieces[i, 2]
        for row in range(count):
            target = entry(origins, row) + offset
            store(out, target, plus(load(out, target), spliced(load(rows, row * pitch + place), length, zero)))


@helper
def _tile(
    left: Array, i: int, down: int, along: int, right: Array, j: int, step: int, depth: int, out: Array, k: int, to: int
) -> None:
    """Six rows of one panel of a product, over ``depth`` terms.

    The left factor starts at ``i``, with strides ``down`` and ``along``; the right one at ``j``, with rows ``step``
    apart; the result at ``k``, with rows ``to`` apart.
    """
    a = b = c = d = e = f = splat(out, 0)
    for term in range(depth):
        row, column = load(right, j + term * step), i + term * along
        a = fma(broadcast(left, column), row, a)
        b = fma(broadcast(left, column + down), row, b)
        c = fma(broadcast(left, column + 2 * down), row, c)
        d = fma(broadcast(left, column + 3 * down), row, d)
        e = fma(broadcast(left, column + 4 * down), row, e)
        f = fma(broadcast(left, column + 5 * down), row, f)
    store(out, k, a)
    store(out, k + to, b)
    store(out, k + 2 * to, c)
    store(out, k + 3 * to, d)
    store(out, k + 4 * to, e)
    store(out, k + 5 * to, f)


@helper
def _weighted(rows: Array, count: int, size: int, pitch: int, weights: Array, first: int, out: Array) -> None:
    """The rows times the weights that start at ``first``."""
    one = np.intp(1)
    for column in range(0, size, lanes(out)):
        for row in range(0, count, _ROWS):
            panel, place = first + column * size, row * pitch
            _tile(rows, place, pitch, one, weights, panel, lanes(out), size, out, place + column, pitch)


@helper
def _centre(rows: Array, count: int, size: int, pitch: int) -> None:
    for column in range(0, size, lanes(rows)):
        total = splat(rows, 0)
        for row in range(count):
            total = plus(total, load(rows, row * pitch + column))
        mean = times(total, splat(rows, 1 / count))
        for row in range(count):
            store(rows, row * pitch + column, minus(load(rows, row * pitch + column), mean))


@helper
def _sweep(matrix: Array, size: int, pitch: int, pivots: Array) -> None:
    """Turn the lower triangle of a positive definite matrix into that of minus its inverse. ``size`` divides by 4.

    Four pivots are swept at a time. Their rows are orthogonalised as in Cholesky's method, so the update is symmetric.
    """
    for first in range(0, size, 4):
        for p in range(4):
            for column in range(0, first + 4, lanes(matrix)):
                store(pivots, p * pitch + column, load(matrix, (first + p) * pitch + column))
                store(matrix, (first + p) * pitch + column, splat(matrix, 0))
        for row in range(first + 4, size):
            for p in range(4):
                pivots[np.uintp(p * pitch + row)] = entry(matrix, row * pitch + first + p)
                matrix[np.uintp(row * pitch + first + p)] = 0
        block = 4 * pitch
        for p in range(4):
            for q in range(4):
                pivots[block + 4 * p + q] = entry(pivots, p * pitch + first + q)
                pivots[p * pitch + first + q] = -(p == q)
        for p in range(4):
            for q in range(p + 1):
                left = entry(pivots, block + 4 * p + q)
                for r in range(q):
                    left -= entry(pivots, block + 4 * p + r) * entry(pivots, block + 4 * q + r)
                # The diagonal holds the reciprocal.
                pivots[block + 4 * p + q] = left * entry(pivots, block + 5 * q) if q < p else 1 / np.sqrt(left)
        for column in range(0, size, lanes(matrix)):
            for p in range(4):
                rest = load(pivots, p * pitch + column)
                for q in range(p):
                    rest = minus(rest, times(broadcast(pivots, block + 4 * p + q), load(pivots, q * pitch + column)))
                store(pivots, p * pitch + column, times(rest, broadcast(pivots, block + 5 * p)))
        for column in range(0, size, lanes(matrix)):
            zero = splat(matrix, 0)
            a, b = minus(zero, load(pivots, column)), minus(zero, load(pivots, pitch + column))
            c, d = minus(zero, load(pivots, 2 * pitch + column)), minus(zero, load(pivots, 3 * pitch + column))
            for row in range(column, size):
                entries = fma(broadcast(pivots, row), a, load(matrix, row * pitch + column))
                entries = fma(broadcast(pivots, pitch + row), b, entries)
                entries = fma(broadcast(pivots, 2 * pitch + row), c, entries)
                store(matrix, row * pitch + column, fma(broadcast(pivots, 3 * pitch + row), d, entries))


@helper
def _touches(known: Array, origin: int, pieces: Array) -> bool:
    for i in range(len(pieces)):
        for lane in range(pieces[i, 2]):
            if not entry(known, origin + pieces[i, 0] + lane):
                return True
    return False


@kernel
def weigh(
    x: Array,
    known: Array,
    groups: Array,
    errors: Array,
    ridge: Array,
    pieces: Array,
    moved: Array,
    counts: Array,
    weights: Array,
    sums: Array,
    shift: int,
) -> None:
    """Set the weights of some groups, and add up their gradient.

    Args:
        errors, ridge: The error of each group, and the four numbers from which its ridge follows.
        moved, counts: These get the origins of the nearest members that are not wholly ``known``, and their number.
        sums: Entry ``i`` of the gradient is added at ``i + shift``.
    """
    size, members, one = pieces[-1, 1] + pieces[-1, 2], groups.shape[1], np.intp(1)
    pitch, fours = -(-size // lanes(x)) * lanes(x), -(-size // 4) * 4
    rows, pulled = _aligned((members + _ROWS) * pitch, x), _aligned((members + _ROWS) * pitch, x)
    matrix, pivots = _aligned((pitch + _ROWS) * pitch, x), _aligned(4 * pitch + 16, x)
    ranks = np.empty(moved.shape[1], np.intp)
    for group in range(len(groups)):
        count = np.intp(0)
        for rank in range(moved.shape[1]):
            if _touches(known, groups[group, rank], pieces):
                moved[group, count], ranks[count] = groups[group, rank], rank
                count += 1
        counts[group] = count
        if count == 0:
            continue
        _gather(x, groups[group], members, pieces, size, rows, pitch)
        _centre(rows, members, size, pitch)
        for column in range(0, size, lanes(x)):
            for row in range(column, fours, _ROWS):
                _tile(rows, row, one, pitch, rows, column, pitch, members, matrix, row * pitch + column, pitch)
        variance, error = 0.0, errors[group]
        for i in range(size):
            variance += matrix[i * pitch + i]
        variance /= members * size
        added = ridge[0] * error * np.sqrt(ridge[1] * variance + ridge[2] * error * error) + ridge[3] * variance
        for i in range(fours):
            matrix[i * pitch + i] += members * added
        _sweep(matrix, fours, pitch, pivots)
        for i in range(size):
            for j in range(i):
                matrix[np.uintp(j * pitch + i)] = entry(matrix, i * pitch + j)
        first, scale = group * size * pitch, splat(x, -members * error * error)
        for column in range(0, size, lanes(x)):
            for i in range(size):
                entries = spliced(times(load(matrix, i * pitch + column), scale), size - column, splat(x, 0))
                store(weights, first + column * size + i * lanes(x), entries)
        for i in range(count):
            for column in range(0, size, lanes(x)):
                store(rows, i * pitch + column, load(rows, ranks[i] * pitch + column))
        _weighted(rows, count, size, pitch, weights, first, pulled)
        _scatter(pulled, pitch, moved[group], count, pieces, sums, shift)


@kernel
def multiply(v: Array, pieces: Array, moved: Array, counts: Array, weights: Array, sums: Array, shift: int) -> None:
    """Gather the patches of ``v``, multiply them by their group's weights, and add them up, as :func:`weigh` does."""
    size = pieces[-1, 1] + pieces[-1, 2]
    pitch = -(-size // lanes(v)) * lanes(v)
    rows, pulled = _aligned((moved.shape[1] + _ROWS) * pitch, v), _aligned((moved.shape[1] + _ROWS) * pitch, v)
    for group in range(len(moved)):
        _gather(v, moved[group], counts[group], pieces, size, rows, pitch)
        _weighted(rows, counts[group], size, pitch, weights, group * size * pitch, pulled)
        _scatter(pulled, pitch, moved[group], counts[group], pieces, sums, shift)


@kernel
def add_diagonals(
    ones: bool, pieces: Array, moved: Array, counts: Array, weights: Array, sums: Array, shift: int
) -> None:
    """Add the diagonal of each group's weights, or ``ones`` in its place, to the group's patches."""
    size, width = pieces[-1, 1] + pieces[-1, 2], lanes(sums)
    diagonal = _aligned(size + width, sums)
    for group in range(len(moved)):
        for i in range(size * (counts[group] > 0)):
            panel = group * -(-size // width) + i // width
            diagonal[i] = 1 if ones else weights[(panel * size + i) * width + i % width]
        _scatter(diagonal, np.intp(0), moved[group], counts[group], pieces, sums, shift)


@kernel
def drain(sums: Array, places: Array, shift: int) -> Array:
    """The entries at ``places + shift``, which are set to zero."""
    taken = np.empty(len(places), sums.dtype)
    for i in range(len(places)):
        taken[i] = entry(sums, places[i] + shift)
        sums[np.uintp(places[i] + shift)] = 0
    return taken


@kernel
def place(values: Array, places: Array, out: Array) -> None:
    """``out[places] = values``, several times as fast."""
    for i in range(len(places)):
        out[np.uintp(places[i])] = values[i]
