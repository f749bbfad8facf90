"""Small linear algebra for factorisations, with finite gradients and no read from the device."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtc.functional.batch import Scalar, draw
from torchtc.functional.devices import cholesky_whitened, portable

_POWER_STEPS = 16
# Once torch.set_num_threads has been called, MKL's LU of a batch of larger matrices fails or hangs.
_LONGEST_BATCHED_LU = 128
_LONGEST_WHOLE = 64


def ridge_inverse(gram: Tensor, ridge: Scalar) -> Tensor:
    """``(gram + ridge·I)⁻¹``, with a little more ridge where rounding needs it."""
    diagonal = torch.add(ridge, gram.diagonal(dim1=-2, dim2=-1), alpha=4 * torch.finfo(gram.dtype).eps)
    system = gram + diagonal.diag_embed()
    return portable(_inverse, system)


def _inverse(system: Tensor) -> Tensor:
    if system.is_cpu and system.shape[-1] > _LONGEST_BATCHED_LU:
        return torch.stack([torch.linalg.inv_ex(one).inverse for one in system.flatten(0, -3)]).reshape(system.shape)
    inverse: Tensor = torch.linalg.inv_ex(system).inverse
    return inverse


def inverse_factor(gram: Tensor, scale: Tensor) -> Tensor:
    """``scale`` L⁻¹, where L Lᵀ = ``gram``. Larger matrices go by halves, since products are faster than LAPACK."""
    size = gram.shape[-1]
    if size <= _LONGEST_WHOLE:
        return cholesky_whitened(gram, torch.eye(size, dtype=gram.dtype, device=gram.device) * scale)
    half = size // 2
    first = inverse_factor(gram[:, :half, :half], torch.ones_like(scale))
    below = gram[:, half:, :half] @ first.mT
    second = inverse_factor(torch.baddbmm(gram[:, half:, half:], below, below.mT, alpha=-1), scale)
    return torch.cat([pad(first * scale, (0, size - half)), torch.cat([second @ (below @ -first), second], 2)], 1)


def orthonormalised(columns: Tensor) -> Tensor:
    """Gram-Schmidt for columns of length about 1, by Cholesky. Dependent columns come out short instead of NaN."""
    gram = torch.bmm(columns.mT, columns)
    if columns.shape[2] == 1:
        return columns * gram.mul(1 + 1e-5).add(1e-6).rsqrt()
    ridge = 1e-5 * gram.diagonal(dim1=-2, dim2=-1) + 1e-6
    return cholesky_whitened(gram + ridge.diag_embed(), columns.mT).mT


def new_directions(residual: Tensor, basis: Tensor, count: int, seed: int) -> Tensor:
    """The ``count`` leading left singular vectors of a sparsely sampled ``residual``, orthogonal to ``basis``.

    Sampling inflates the diagonal of the Gram matrix, which would favour single rows, so the power method
    runs without that diagonal.
    """
    rows, columns = residual.shape[-2:]
    diagonal = (residual * residual).sum(-1, keepdim=True)
    scale = diagonal.mean(-2, keepdim=True) + 1e-14
    # Just enough of a shift that no eigenvalue of mere noise dominates by being negative.
    shift = min(1.0, 2 * (rows / columns) ** 0.5) - diagonal / scale
    dual = basis @ ridge_inverse(basis.mT @ basis, 1e-6)

    def projected(image: Tensor) -> Tensor:
        return torch.baddbmm(image, dual, basis.mT @ image, alpha=-1)

    # With few rows, a step is one small matrix.
    step = projected(residual @ residual.mT / scale + shift[..., 0].diag_embed()) if rows <= columns else None
    vectors = draw((rows, count), residual, seed, normal=True).expand(len(residual), -1, -1) / rows**0.5
    for _ in range(_POWER_STEPS):
        if step is None:
            vectors = orthonormalised(projected(residual @ (residual.mT @ vectors) / scale + shift * vectors))
        else:
            vectors = orthonormalised(torch.bmm(step, vectors))
    return vectors
