"""Left singular vectors and singular values, without gradients: the costly half of SVT.

This is a registered operator, so ``torch.compile`` and fake tensors see one node with known shapes, while
the kernel is free to choose its precision and to fall back when ``eigh`` fails.
"""

from __future__ import annotations

import torch
from torch import Tensor

# In float32, the Gram matrix resolves singular values down to about this share of the largest.
_SINGLE_PRECISION_REACH = 0.01
# Batched CUDA eigh has failed above about 32,000 matrices.
_LARGEST_BATCH = 16384

torch.library.define("torchtc::decompose", "(Tensor a, Tensor smallest, bool gram) -> (Tensor, Tensor)")


def decompose(a: Tensor, smallest: Tensor, gram: bool = True) -> tuple[Tensor, Tensor]:
    """``U (..., m, m)`` and descending ``s (..., m)`` of wide matrices ``(..., m, n)``.

    ``smallest (...)`` is the least singular value that the caller needs to have resolved.
    """
    u, s = torch.ops.torchtc.decompose(a.detach(), smallest.detach(), gram)
    return u, s


@torch.library.register_fake("torchtc::decompose")
def _shapes(a: Tensor, smallest: Tensor, gram: bool) -> tuple[Tensor, Tensor]:
    return a.new_empty((*a.shape[:-1], a.shape[-2])), smallest.new_empty(a.shape[:-1])


def _kernel(a: Tensor, smallest: Tensor, gram: bool) -> tuple[Tensor, Tensor]:
    if a.numel() == 0:
        return a.new_zeros((*a.shape[:-1], a.shape[-2])), smallest.new_zeros(a.shape[:-1])
    # MPS has neither float64 nor these decompositions.
    source = a.cpu() if a.is_mps else a
    sizes = torch.linalg.vector_norm(
        torch.view_as_real(source.resolve_conj()).flatten(-2) if a.is_complex() else source, dim=(-2, -1)
    )
    # Only on a CPU is it free to look whether the squares in A Aᴴ are safe as they are.
    scale = None
    if not (source.is_cpu and ((sizes > 1e-6) & (sizes < 1e6)).all()):
        scale = source.abs().amax((-2, -1)).clamp_min(torch.finfo(sizes.dtype).tiny)
        source = source / scale[..., None, None]
    try:
        # The Frobenius norm is at least the largest singular value. Off the CPU, TF32 could spoil float32 products.
        single = scale is None and bool((smallest.cpu() >= _SINGLE_PRECISION_REACH * sizes).all())
        u, s = _by_gram(source, single) if gram else _by_svd(source)
    except torch.linalg.LinAlgError:
        u, s = _by_svd(source)
    s = s.to(sizes.dtype) if scale is None else s.to(sizes.dtype) * scale[..., None]
    return u.to(a.dtype).to(a.device).contiguous(), s.to(a.device).contiguous()


torch.library.impl("torchtc::decompose", "default", _kernel)


def _by_svd(a: Tensor) -> tuple[Tensor, Tensor]:
    if not a.isfinite().all():
        raise ValueError("Cannot decompose a matrix that holds NaN or inf. Check the input, or lower the steps.")
    _, s, vh = torch.linalg.svd(a.mH, full_matrices=False)  # the tall orientation is up to twice as fast
    return vh.mH.resolve_conj(), s


def _by_gram(a: Tensor, single: bool) -> tuple[Tensor, Tensor]:
    a = a if single else a.to(torch.complex128 if a.is_complex() else torch.float64)
    gram = (a @ a.mH).reshape(-1, a.shape[-2], a.shape[-2])
    parts = [torch.linalg.eigh(part) for part in gram.split(_LARGEST_BATCH)]
    values, vectors = (torch.cat(column) if len(column) > 1 else column[0] for column in zip(*parts, strict=True))
    if values.is_cpu and not values.isfinite().all():
        raise torch.linalg.LinAlgError("eigh gave non-finite eigenvalues")
    return vectors.flip(-1).reshape(*a.shape[:-1], -1), values.flip(-1).clamp_min(0).sqrt().reshape(a.shape[:-1])
