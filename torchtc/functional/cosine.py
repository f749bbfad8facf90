"""The orthonormal DCT-II, which diagonalises the Gram matrix of the forward difference."""

import math

import torch
from torch import Tensor

from torchtc.functional.precision import full_precision
from torchtc.functional.unfolding import dimension, mode_product

# Up to this length one matrix product beats the FFT and its reordering.
LONGEST_DENSE = 768


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The transform as a matrix, whose rows are the basis vectors."""
    index = torch.arange(size, device=like.device)
    # Reducing the angle in whole numbers keeps the cosine accurate in float32.
    angle = (index[:, None] * (2 * index + 1) % (4 * size)).to(like.dtype) * (math.pi / (2 * size))
    return angle.cos() * _lengths(size, like)[:, None]


def laplacian_eigenvalues(size: int, like: Tensor) -> Tensor:
    """Eigenvalues of DᵀD for the forward difference D, in the order of the DCT's coefficients."""
    return 4 * _angles(size, like).sin().square()


def dct(x: Tensor, mode: int) -> Tensor:
    """Orthonormal DCT-II along a mode of a batch-first tensor."""
    if x.is_complex():
        return torch.complex(dct(x.real, mode), dct(x.imag, mode))
    x, dim = x if x.is_floating_point() else x.float(), dimension(mode, x.ndim)
    size = x.shape[dim]
    if size <= LONGEST_DENSE:
        with full_precision(x):
            return mode_product(x, dct_matrix(size, x), mode)
    rows = x.movedim(dim, -1)
    spectrum = torch.fft.rfft(torch.cat([rows, rows.flip(-1)], -1))[..., :size]
    angle = _angles(size, x)
    return ((spectrum.real * angle.cos() + spectrum.imag * angle.sin()) * (_lengths(size, x) / 2)).movedim(-1, dim)


def idct(x: Tensor, mode: int) -> Tensor:
    """The inverse of :func:`dct`."""
    if x.is_complex():
        return torch.complex(idct(x.real, mode), idct(x.imag, mode))
    x, dim = x if x.is_floating_point() else x.float(), dimension(mode, x.ndim)
    size = x.shape[dim]
    if size <= LONGEST_DENSE:
        with full_precision(x):
            return mode_product(x, dct_matrix(size, x).mT, mode)
    rows, angle = x.movedim(dim, -1) * (2 / _lengths(size, x)), _angles(size, x)
    spectrum = torch.complex(rows * angle.cos(), rows * angle.sin())
    return torch.fft.irfft(spectrum, 2 * size)[..., :size].movedim(-1, dim)


def _angles(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, device=like.device, dtype=like.dtype) * (math.pi / (2 * size))


def _lengths(size: int, like: Tensor) -> Tensor:
    return ((torch.arange(size, device=like.device).clamp_max(1) + 1).to(like.dtype) / size).sqrt()
