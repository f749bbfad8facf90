"""``products.inverse_root`` as one Triton kernel for a GPU. Each program keeps one small matrix on the chip.

A matrix is a tuple of four tiles: its real and imaginary parts, and those of its tangent. The compiler drops the
tiles that a variant never stores.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

#: Larger matrices do not fit into shared memory.
MOST_ROWS = 64
# The least tile that tl.dot takes.
_LEAST_TILE = 16
# Three TF32 products together are about as accurate as one in float32, and faster. They need Ampere or later.
_LEAST_CAPABILITY = (8, 0)


def takes(gram: Tensor) -> bool:
    """Whether the kernel serves these Gram matrices."""
    suits = gram.dtype in (torch.float32, torch.complex64) and gram.shape[1] <= MOST_ROWS and gram.numel() > 0
    return suits and (not gram.is_cuda or torch.cuda.get_device_capability(gram.device) >= _LEAST_CAPABILITY)


def settings(rows: int, *, is_complex: bool, has_tangent: bool) -> dict[str, Any]:
    """The constants of the variant for such matrices, and its number of warps."""
    tile = max(_LEAST_TILE, triton.next_power_of_2(rows))
    warps = {16: 1, 32: 4, 64: 8}[tile]
    return {"TILE": tile, "COMPLEX": is_complex, "TANGENT": has_tangent, "num_warps": warps}


def inverse_root(schedule: Any, gram: Tensor, tau: Tensor, direction: Tensor | None = None) -> tuple[Tensor, ...]:
    """As the plain form, for a ``products.Schedule``."""
    count, rows, _ = gram.shape
    root = gram.new_empty(gram.shape)
    results = (root,) if direction is None else (root, torch.empty_like(root), tau.new_empty(count, 1))
    inputs = gram, tau, gram if direction is None else direction
    pointers = [_floats(t) for t in (*inputs, *(results * 3)[:3])]
    constants = settings(rows, is_complex=gram.is_complex(), has_tangent=direction is not None)
    with torch.cuda.device(gram.device if gram.is_cuda else -1):  # Triton launches on the current device
        kernel[(count,)](*pointers, rows, *schedule.constants(), **constants)
    return results


def _floats(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj().contiguous()) if x.is_complex() else x.contiguous()


@triton.jit
def _tile(x: tl.tuple, index: tl.tensor, COMPLEX: tl.constexpr, TANGENT: tl.constexpr) -> tl.tensor:
    """``x[index]``, for an index that is known only at run time."""
    tile = x[0]
    if COMPLEX:
        tile = tl.where(index == 1, x[1], tile)
    if TANGENT:
        tile = tl.where(index == 2, x[2], tile)
        if COMPLEX:
            tile = tl.where(index == 3, x[3], tile)
    return tile


@triton.jit
def _product(x: tl.tuple, y: tl.tuple, COMPLEX: tl.constexpr, TANGENT: tl.constexpr) -> tl.tuple:
    """It takes up to twelve real products. Written out, they would need more shared memory than any card has."""
    PAIRS: tl.constexpr = 4 if COMPLEX else 1
    zero = tl.zeros_like(x[0])
    real, imaginary, real_tangent, imaginary_tangent = zero, zero, zero, zero
    for term in range(PAIRS * (3 if TANGENT else 1)):
        # Whether each factor is an imaginary part; and which is a tangent: neither, the left, or the right.
        left, right, moved = term % PAIRS % 2, term % PAIRS // 2, term // PAIRS
        a, b = _tile(x, left + moved % 2 * 2, COMPLEX, TANGENT), _tile(y, right + moved // 2 * 2, COMPLEX, TANGENT)
        product = tl.dot(a, b, input_precision="tf32x3") * (1 - 2 * left * right)
        index = (left + right) % 2 + (moved + 1) // 2 * 2
        real += tl.where(index == 0, product, 0.0)
        imaginary += tl.where(index == 1, product, 0.0)
        real_tangent += tl.where(index == 2, product, 0.0)
        imaginary_tangent += tl.where(index == 3, product, 0.0)
    return real, imaginary, real_tangent, imaginary_tangent


@triton.jit
def _adjoint(x: tl.tuple) -> tl.tuple:
    return tl.trans(x[0]), -tl.trans(x[1]), tl.trans(x[2]), -tl.trans(x[3])


@triton.jit
def _combined(a: tl.tensor, x: tl.tuple, b: tl.tensor, y: tl.tuple) -> tl.tuple:
    return a * x[0] + b * y[0], a * x[1] + b * y[1], a * x[2] + b * y[2], a * x[3] + b * y[3]


@triton.jit
def _next_scaling(least: tl.tensor, BOLDEST: tl.constexpr) -> tl.tuple:
    """The two coefficients of a step, and the lower bound after it."""
    a = tl.minimum(BOLDEST, tl.sqrt(3 / (1 + least + least * least)))
    linear, cubic = 1.5 * a, -0.5 * a * a * a
    return linear, cubic, least * (linear + cubic * least * least)


@triton.jit
def _load(pointers: tl.tensor, inside: tl.tensor, COMPLEX: tl.constexpr) -> tl.tuple:
    real = tl.load(pointers, inside, 0.0)
    imaginary = tl.zeros_like(real)
    if COMPLEX:
        imaginary = tl.load(pointers + 1, inside, 0.0)
    return real, imaginary


@triton.jit
def _store(
    pointers: tl.tensor, real: tl.tensor, imaginary: tl.tensor, inside: tl.tensor, COMPLEX: tl.constexpr
) -> None:
    tl.store(pointers, real, inside)
    if COMPLEX:
        tl.store(pointers + 1, imaginary, inside)


@triton.jit
def kernel(
    grams: tl.tensor,
    taus: tl.tensor,
    directions: tl.tensor,
    roots: tl.tensor,
    changes: tl.tensor,
    slopes: tl.tensor,
    rows: tl.tensor,
    FLOOR: tl.constexpr,
    BOLDEST: tl.constexpr,
    SIGN_LEAST: tl.constexpr,
    SIGN_STEPS: tl.constexpr,
    ROOT_LEAST: tl.constexpr,
    ROOT_STEPS: tl.constexpr,
    TILE: tl.constexpr,
    COMPLEX: tl.constexpr,
    TANGENT: tl.constexpr,
) -> None:
    matrix = tl.program_id(0).to(tl.int64)
    row, column = tl.arange(0, TILE)[:, None], tl.arange(0, TILE)[None, :]
    inside = (row < rows) & (column < rows)  # the padding only adds eigenvalues of zero
    places = ((matrix * rows + row) * rows + column) * (2 if COMPLEX else 1)
    real, imaginary = _load(grams + places, inside, COMPLEX)
    zero = tl.zeros_like(real)
    real_direction, imaginary_direction = zero, zero
    if TANGENT:
        real_direction, imaginary_direction = _load(directions + places, inside, COMPLEX)
    identity = (tl.where(row == column, 1.0, zero), zero, zero, zero)

    tau = tl.load(taus + matrix)
    unit = 1.01 * tl.maximum(tl.maximum(tl.sqrt(tl.sum(real * real + imaginary * imaginary)), tau * tau), 1.0)
    scale = 1 / tl.sqrt(unit)
    level = tl.maximum(tau * tau / unit, FLOOR * FLOOR)
    shifted = _combined(1 / unit, (real, imaginary, real_direction, imaginary_direction), -level, identity)

    sign, least = shifted, tl.full((), SIGN_LEAST, tl.float32)
    for _ in range(SIGN_STEPS):
        linear, cubic, least = _next_scaling(least, BOLDEST)
        square = _product(sign, _adjoint(sign), COMPLEX, TANGENT)
        sign = _combined(linear, sign, cubic, _product(square, sign, COMPLEX, TANGENT))

    above = _combined(0.25, shifted, 0.25, _product(sign, shifted, COMPLEX, TANGENT))
    root = _combined(1.0, _combined(1.0, above, 1.0, _adjoint(above)), level, identity)
    inverse, least = identity, tl.full((), ROOT_LEAST, tl.float32)
    for _ in range(ROOT_STEPS):
        linear, cubic, least = _next_scaling(least, BOLDEST)
        factor = _combined(linear, identity, cubic, _product(inverse, root, COMPLEX, TANGENT))
        root, inverse = _product(root, factor, COMPLEX, TANGENT), _product(factor, inverse, COMPLEX, TANGENT)

    _store(roots + places, scale * inverse[0], scale * inverse[1], inside, COMPLEX)
    if TANGENT:
        _store(changes + places, scale * inverse[2], scale * inverse[3], inside, COMPLEX)
        share = tl.where(tau * scale < FLOOR, 0.0, 0.5)
        active = _combined(1 - share, inverse, share, _product(sign, inverse, COMPLEX, False))
        tl.store(slopes + matrix, scale * tl.sum(active[0] * real_direction + active[1] * imaginary_direction))
