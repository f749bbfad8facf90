"""Eigenvectors of the Gram matrices of many small matrices, one in each lane of a vector.

Householder's reflections make each tridiagonal, and the QL iteration diagonalises that (Golub and Van Loan, section
8.3). Its shifts are explicit, so that all lanes can take the same sweeps wherever their matrices have split.
"""

from typing import Any

import numpy as np

from torchtc.functional.kernels.compiler import helper, kernel
from torchtc.functional.kernels.vectors import (
    below,
    fma,
    lanes,
    load,
    minus,
    over,
    plus,
    splat,
    square_root,
    store,
    summed,
    times,
    where_below,
)

Array = Any

# The matrices are scaled to a trace of 1. An entry whose square is below this counts as zero.
_NEGLIGIBLE = 1e-34
_MOST_SWEEPS = 60


@helper
def _dot(x: Array, first: int, y: Array, other: int, count: int) -> Any:
    total, step = splat(x, 0), lanes(x)
    for i in range(0, count * step, step):
        total = fma(load(x, first + i), load(y, other + i), total)
    return total


@helper
def _add_multiple(x: Array, first: int, factor: Any, y: Array, other: int, count: int) -> None:
    for i in range(0, count * lanes(x), lanes(x)):
        store(x, first + i, fma(factor, load(y, other + i), load(x, first + i)))


@helper
def _tridiagonalise(a: Array, n: int, d: Array, e: Array, rows: Array, w: Array) -> None:
    """Find the diagonal ``d``, the entries ``e`` beside it, and the ``rows`` of the basis. It overwrites ``a``."""
    step, zero = lanes(a), splat(a, 0)
    for k in range(n - 1):
        # The reflection is I − v vᵀ, and v takes the place of the row that it clears.
        v, count = (k * n + k + 1) * step, n - k - 1
        head, squared = load(a, v), _dot(a, v, a, v, count)
        length = where_below(head, zero, minus(zero, square_root(squared)), square_root(squared))
        store(e, k * step, minus(zero, length))
        store(a, v, plus(head, length))
        scale = over(splat(a, 1), square_root(fma(head, length, squared)))
        scale = where_below(squared, splat(a, _NEGLIGIBLE), zero, scale)
        for i in range(count):
            store(a, v + i * step, times(scale, load(a, v + i * step)))
        for i in range(count):
            store(w, i * step, _dot(a, v + (i + 1) * n * step, a, v, count))
        _add_multiple(w, 0, times(splat(a, -0.5), _dot(w, 0, a, v, count)), a, v, count)
        for i in range(count):
            _add_multiple(a, v + (i + 1) * n * step, minus(zero, load(a, v + i * step)), w, 0, count)
            _add_multiple(a, v + (i + 1) * n * step, minus(zero, load(w, i * step)), a, v, count)
    for i in range(n):
        store(d, i * step, load(a, (i * n + i) * step))
        for j in range(n):
            store(rows, (i * n + j) * step, splat(a, 1.0 if i == j else 0.0))
    for k in range(n - 2, -1, -1):
        v, count = (k * n + k + 1) * step, n - k - 1
        for row in range(v + n * step, n * n * step, n * step):
            _add_multiple(rows, row, minus(zero, _dot(rows, row, a, v, count)), a, v, count)


@helper
def _sweep(n: int, top: int, d: Array, e: Array, rows: Array) -> None:
    """One step of QL on the block from ``top`` on."""
    step, zero, small = lanes(d), splat(d, 0), splat(d, _NEGLIGIBLE)
    p, c, s = load(d, (n - 1) * step), splat(d, 1), zero
    for i in range(n - 2, top - 1, -1):
        beside, diagonal = load(e, i * step), load(d, i * step)
        beside = where_below(times(beside, beside), small, zero, beside)
        p = where_below(times(p, p), times(small, small), small, p)  # so that a rotation of zeros is the identity
        g, h, r = times(c, beside), times(c, p), square_root(fma(p, p, times(beside, beside)))
        store(e, (i + 1) * step, times(s, r))
        s, c = over(beside, r), over(p, r)
        p = minus(times(c, diagonal), times(s, g))
        store(d, (i + 1) * step, fma(s, fma(c, g, times(s, diagonal)), h))
        back = minus(zero, s)
        for place in range(i * n * step, (i + 1) * n * step, step):
            upper, lower = load(rows, place), load(rows, place + n * step)
            store(rows, place, fma(c, upper, times(back, lower)))
            store(rows, place + n * step, fma(s, upper, times(c, lower)))
    store(e, top * step, times(s, p))
    store(d, top * step, times(c, p))


@helper
def _diagonalise(n: int, d: Array, e: Array, rows: Array) -> None:
    """Turn ``d`` into the eigenvalues, or NaN if they do not settle, and ``rows`` into the eigenvectors."""
    step, zero, small = lanes(d), splat(d, 0), splat(d, _NEGLIGIBLE)
    shifted = zero
    for top in range(n):
        for sweeps in range(_MOST_SWEEPS + 1 if top < n - 1 else 0):
            squared = times(load(e, top * step), load(e, top * step))
            if not below(small, squared):
                break
            # Wilkinson's shift.
            half = times(splat(d, 0.5), minus(load(d, (top + 1) * step), load(d, top * step)))
            radius = square_root(fma(half, half, plus(squared, times(small, small))))
            divisor = where_below(half, zero, minus(half, radius), plus(half, radius))
            shift = minus(load(d, top * step), over(squared, divisor)) if sweeps < _MOST_SWEEPS else splat(d, np.nan)
            for i in range(top, n):
                store(d, i * step, minus(load(d, i * step), shift))
            shifted = plus(shifted, shift)
            _sweep(n, top, d, e, rows)
        store(d, top * step, plus(load(d, top * step), shifted))


@helper
def _gram(matrix: Array, n: int, wide: Array, gram: Array, lane: int) -> float:
    """Write the Gram matrix of ``n`` rows, over its trace, into a lane, and return the trace. ``wide`` is room for the
    rows in double precision, with zeros up to whole vectors."""
    step, length, padded = lanes(wide), len(matrix) // n, len(wide) // n
    trace = 1e-300
    for i in range(n):
        source, target = matrix[i * length : (i + 1) * length], wide[i * padded :]
        for j in range(length):
            target[j] = source[j]
        trace += summed(_dot(wide, i * padded, wide, i * padded, padded // step))
    inverse = 1 / trace
    for i in range(n):
        for j in range(i + 1):
            product = inverse * summed(_dot(wide, i * padded, wide, j * padded, padded // step))
            gram[(i * n + j) * step + lane] = gram[(j * n + i) * step + lane] = product
    return trace


@kernel
def gram_eigh(matrices: Array, n: int, values: Array, vectors: Array) -> None:
    """For matrices A of ``n`` rows, write the ascending eigenvalues of A Aᵀ, and its eigenvectors as columns.

    All arrays are flat, and the last two in float64.
    """
    step, count = lanes(values), len(values) // n
    size = len(matrices) // count
    a, rows, wide = np.empty(n * n * step), np.empty(n * n * step), np.empty(n * -(-size // n // step) * step)
    d, e, w, traces = np.empty(n * step), np.empty(n * step), np.empty(n * step), np.empty(step)
    for i in range(len(wide)):
        wide[i] = 0
    for first in range(0, count, step):
        for lane in range(step):
            start = min(first + lane, count - 1) * size
            traces[lane] = _gram(matrices[start : start + size], n, wide, a, lane)
        _tridiagonalise(a, n, d, e, rows, w)
        _diagonalise(n, d, e, rows)
        for lane in range(min(step, count - first)):
            for j in range(n):
                value, rank = d[j * step + lane], 0
                for i in range(n):
                    rank += d[i * step + lane] < value or (d[i * step + lane] == value and i < j)
                rank = j if np.isnan(value) else rank
                values[(first + lane) * n + rank] = value * traces[lane]
                for i in range(n):
                    vectors[((first + lane) * n + i) * n + rank] = rows[(j * n + i) * step + lane]
