"""Unfoldings and mode products. Mode 0 is tensor dimension 1."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchtc.checks import OptionError


def dimension(mode: int, ndim: int) -> int:
    """The dimension that ``mode`` names in a batch-first tensor of ``ndim`` dimensions."""
    order = ndim - 1
    if not -order <= mode < order:
        raise OptionError(
            f"mode {mode} does not exist in samples of order {order}. "
            "Modes count the axes of one sample from 0; the batch axis comes first and is not a mode."
        )
    return mode % order + 1


def distinct_dimensions(modes: Sequence[int], ndim: int) -> list[int]:
    """The :func:`dimension` of each mode, for a transform that runs along all of them at once."""
    dims = [dimension(mode, ndim) for mode in modes]
    if not dims or len(set(dims)) < len(dims):
        raise OptionError(f"modes must name one axis or more, and each only once, not {tuple(modes)}.")
    return dims


def unfold(x: Tensor, mode: int) -> Tensor:
    """Matrices ``(B, I_mode, rest)`` whose columns are the fibres along ``mode``.

    Example:
        >>> unfold(torch.zeros(5, 2, 3, 4), 1).shape
        torch.Size([5, 3, 8])
    """
    moved = x.movedim(dimension(mode, x.ndim), 1)
    return moved.reshape(*moved.shape[:2], math.prod(moved.shape[2:]))


def fold(matrices: Tensor, mode: int, shape: Sequence[int]) -> Tensor:
    """Undo :func:`unfold`; ``shape`` includes the batch axis."""
    dim = dimension(mode, len(shape))
    if math.prod(matrices.shape[1:]) != math.prod(shape[1:]):
        raise OptionError(f"{tuple(matrices.shape)} cannot be folded to {tuple(shape)}. Give the shape before unfold.")
    return matrices.reshape(shape[0], shape[dim], *shape[1:dim], *shape[dim + 1 :]).movedim(1, dim)


def mode_product(x: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """Multiply each fibre along ``mode`` by a matrix ``(J, I)``, or by one a sample, ``(B, J, I)``."""
    dim = dimension(mode, x.ndim)
    matrix = matrix.to(x.dtype) if x.is_complex() else matrix
    before, after = math.prod(x.shape[1:dim]), math.prod(x.shape[dim + 1 :])
    shape = (*x.shape[:dim], matrix.shape[-2], *x.shape[dim + 1 :])
    blocks = x.reshape(x.shape[0], before, x.shape[dim], after)
    if after == 1:
        return (blocks[..., 0] @ matrix.mT).reshape(shape)
    if after < 16:
        # Many thin products are slower than one wide product and two copies.
        rows = blocks.mT.reshape(x.shape[0], before * after, x.shape[dim]) @ matrix.mT
        return rows.reshape(x.shape[0], before, after, shape[dim]).mT.reshape(shape).contiguous()
    return (matrix.expand(x.shape[0], -1, -1)[:, None] @ blocks).reshape(shape)


def reordered(x: Tensor, modes: Sequence[int], *, back: bool = False) -> Tensor:
    """``x`` with its modes in the order ``modes``, contiguous; ``back`` undoes that."""
    new, old = list(range(1, x.ndim)), [mode + 1 for mode in modes]
    return (x.movedim(new, old) if back else x.movedim(old, new)).contiguous()
