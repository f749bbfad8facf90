"""The t-algebra of Kilmer and Martin, on batches ``(B, rows, columns, *tubes)`` of order 3 and higher.

With ``transform="fft"`` the product is that of block-circulant matrices. With ``"dct"`` the tubes are
transformed by √n times the orthonormal DCT-II instead.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc import checks
from torchtc.functional.precision import full_precision
from torchtc.functional.slices import Slicing, Transform


class SingularError(torch.linalg.LinAlgError, ValueError):
    """A slice of a tensor is singular."""


def t_product(a: Tensor, b: Tensor, *, transform: Transform = "fft") -> Tensor:
    """``a * b``, for ``(B, m, n, *tubes)`` and ``(B, n, p, *tubes)``.

    Example:
        >>> t_product(torch.ones(1, 2, 3, 4), torch.ones(1, 3, 5, 4)).shape
        torch.Size([1, 2, 5, 4])
    """
    slicing = _slicing(a, transform)
    if (a.shape[2], a.shape[3:]) != (b.shape[1], b.shape[3:]):
        raise ValueError(f"Cannot multiply {tuple(a.shape)} by {tuple(b.shape)}: inner sizes and tubes must match.")
    with full_precision(a):
        return slicing.inverse(slicing.forward(a) @ slicing.forward(b) * slicing.gain)


def t_transpose(a: Tensor, *, transform: Transform = "fft") -> Tensor:
    """Transpose each frontal slice and, for the FFT, reverse the order of all but the first."""
    tubes = list(range(3, a.ndim))
    return (_reversed(a, tubes) if _slicing(a, transform).fourier else a).transpose(1, 2)


def t_identity(
    size: int,
    tubes: int | Sequence[int],
    *,
    transform: Transform = "fft",
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """The identity of the t-product, as a batch of one: ``(1, size, size, *tubes)``."""
    lengths = [checks.integer("tubes", int(n)) for n in ([tubes] if isinstance(tubes, int) else tubes)]
    zeros = torch.zeros(1, checks.integer("size", int(size)), size, *lengths, dtype=dtype, device=device)
    slicing = _slicing(zeros, transform)
    eye = torch.eye(size, dtype=zeros.dtype, device=zeros.device)
    return slicing.inverse(slicing.forward(zeros) + eye / slicing.gain)


def t_inverse(a: Tensor, *, transform: Transform = "fft") -> Tensor:
    """The tensor whose t-product with the square ``a`` is the identity."""
    slicing = _slicing(a, transform)
    try:
        return slicing.inverse(torch.linalg.inv(slicing.forward(a)) / slicing.gain**2)
    except torch.linalg.LinAlgError:
        raise SingularError("The tensor has no inverse. Add a small multiple of t_identity to it.") from None


def t_svd(a: Tensor, *, transform: Transform = "fft") -> tuple[Tensor, Tensor, Tensor]:
    """The reduced ``(u, s, v)`` with ``a = u * s * t_transpose(v)``, orthogonal ``u`` and ``v`` and f-diagonal ``s``.

    Its gradient is that of ``torch.linalg.svd``, undefined at repeated singular values. To train through a
    low-rank step, use ``TubalNuclearNorm.prox``.
    """
    slicing = _slicing(a, transform)
    slices = slicing.forward(a)
    u, s, vh = torch.linalg.svd(slices, full_matrices=False)
    if slicing.fourier:
        u, vh = _conjugate_symmetric(slices, u, vh, slicing.tubes)
    u, s, v = (slicing.inverse(part / slicing.gain) for part in (u, s.diag_embed().to(u.dtype) * slicing.gain, vh.mH))
    return u, s, v


def tubal_rank(a: Tensor, *, transform: Transform = "fft", rtol: float | None = None) -> Tensor:
    """The largest rank of a transformed slice, ``(B,)``; ``rtol`` is relative to the largest singular value."""
    s = torch.linalg.svdvals(_slicing(a, transform).forward(a))
    rtol = max(a.shape[1:]) * torch.finfo(s.dtype).eps if rtol is None else rtol
    return (s > rtol * s.amax((1, 2), keepdim=True)).sum(2).amax(1)


def _slicing(a: Tensor, transform: Transform) -> Slicing:
    if a.ndim < 4 or a.is_complex():
        raise ValueError(
            f"Expected a real batch (B, rows, columns, *tubes), but got {a.dtype} of shape {tuple(a.shape)}. "
            "For a single tensor, pass x[None]."
        )
    return Slicing.of(a, (0, 1), transform)


def _reversed(a: Tensor, dims: list[int]) -> Tensor:
    return a.flip(dims).roll([1] * len(dims), dims)


def _conjugate_symmetric(slices: Tensor, u: Tensor, vh: Tensor, tubes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Fix the phases that the SVD leaves free, so that the factors are transforms of real tensors."""
    full = torch.arange(math.prod(tubes), device=slices.device).reshape(tubes)
    index, mirror = (t[..., : tubes[-1] // 2 + 1].flatten() for t in (full, _reversed(full, list(range(len(tubes))))))
    position = torch.searchsorted(index, mirror).clamp_max(len(index) - 1)
    real, copied = index == mirror, (mirror < index) & (index[position] == mirror)
    real_u, _, real_vh = torch.linalg.svd(slices[:, real].real, full_matrices=False)
    factors = []
    for factor, real_factor in ((u.clone(), real_u), (vh.clone(), real_vh)):
        factor[:, real] = real_factor.to(factor.dtype)
        factor[:, copied] = factor[:, position[copied]].conj()
        factors.append(factor)
    return factors[0], factors[1]
