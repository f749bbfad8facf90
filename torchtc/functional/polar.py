"""Singular value thresholding from matrix products alone.

The sign of A = U S Vᴴ is its polar factor Q = U Vᴴ. With H = Q Aᴴ − τI = U (S − τI) Uᴴ, the result is
½ (H + sign(H) H) Q. Each sign comes from the scaled Newton-Schulz iteration X ← (3a/2) X − (a³/2) X Xᴴ X, which draws
all singular values towards 1 (Chen and Chow, 2014). Autograd differentiates it any number of times.
"""

import math

import torch
from torch import Tensor

from torchtc.functional.batch import squares, tiny
from torchtc.functional.devices import adjoint

# Singular values down to this share of the largest reach 1. Below it, float32 has few digits left to resolve them.
_RESOLVED = 2e-5
# With a larger a, a singular value of 1 would fall nearly to 0 and lose its digits.
_BOLDEST = 1.7


def _scalings() -> tuple[float, ...]:
    """The a of each step. It is the best for the lower bound on the singular values, which follows the same cubic."""
    least, scalings = _RESOLVED, []
    while least < 1 - 1e-12:  # far below float32's rounding, since second derivatives magnify what is left
        scalings.append(a := min(_BOLDEST, math.sqrt(3 / (1 + least + least**2))))
        least = 1.5 * a * least - 0.5 * (a * least) ** 3
    return tuple(scalings)


_SCALINGS = _scalings()


def thresholded(a: Tensor, tau: Tensor) -> Tensor:
    """Wide matrices ``(K, m, n)`` with their singular values lowered by ``tau (K, 1)``."""
    unit = _norm_bound(a)
    a = a / unit
    q = _sign(a)
    h = torch.bmm(q, adjoint(a))
    # With s and τ between 0 and 1, the norm of H is at most 1 too.
    level = (tau.unsqueeze(2) / unit).clamp_max(1)
    h = (h + adjoint(h)) / 2 - level * torch.eye(a.shape[1], dtype=tau.dtype, device=a.device)
    return torch.bmm(torch.baddbmm(h, _sign(h), h) * (unit / 2), q)


def _norm_bound(a: Tensor) -> Tensor:
    """(Σ s⁴)^¼ and a margin, as ``(K, 1, 1)``. The result does not depend on it, so it has no gradient."""
    a = a.detach()
    largest = a.abs().amax((1, 2), keepdim=True).clamp_min(tiny(a) ** 0.5)  # so that no power overflows
    a = a / largest
    return 1.01 * largest * squares(torch.bmm(a, adjoint(a))).sum((1, 2), keepdim=True).clamp_min(1) ** 0.25


def _sign(x: Tensor) -> Tensor:
    for a in _SCALINGS:
        x = torch.baddbmm(x, torch.bmm(x, adjoint(x)), x, beta=1.5 * a, alpha=-0.5 * a**3)
    return x
