"""The methods as a careful reader of the papers would write them, with ``torch.linalg.svd`` and a full FFT."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad


def svt(a: Tensor, threshold: float | Tensor) -> Tensor:
    """Singular value thresholding."""
    u, s, vh = torch.linalg.svd(a, full_matrices=False)
    return (u * (s - threshold).clamp_min(0)[..., None, :]) @ vh


def t_svt(x: Tensor, threshold: float) -> Tensor:
    """t-SVT along the first axis."""
    return torch.fft.ifft(svt(torch.fft.fft(x, dim=0), threshold), dim=0).real


def _gradient(x: Tensor) -> Tensor:
    return 0.5**0.5 * torch.stack([pad(x.diff(dim=-2), (0, 0, 0, 1)), pad(x.diff(dim=-1), (0, 1))])


def _gradient_adjoint(y: Tensor) -> Tensor:
    return -(0.5**0.5) * (pad(y[0, ..., :-1, :], (0, 0, 1, 1)).diff(dim=-2) + pad(y[1, ..., :-1], (1, 1)).diff(dim=-1))


def _lrtv_duals(duals: Sequence[Tensor], h: Tensor, step: float | Tensor) -> list[Tensor]:
    """Lines 7 to 12 of Algorithm 1, for (..., C, H, W)."""
    u, y = duals[0] + step * h, duals[1] + step * _gradient(h)
    updated = [u - step * (u / step).clamp(0, 1), y / (2 * y.square().sum(0).clamp_min(0.25).sqrt())]
    for z, dim, weight in zip(duals[2:], (-3, -2, -1), (0.1, 0.2, 0.2), strict=True):
        z = (z + step * h).movedim(dim, -3)
        updated.append((z - step * svt(z.flatten(-2) / step, weight / step).reshape(z.shape)).movedim(-3, dim))
    return updated


def _lrtv_adjoint(duals: Sequence[Tensor]) -> Tensor:
    return duals[0] + _gradient_adjoint(duals[1]) + duals[2] + duals[3] + duals[4]


def _zero_duals(x: Tensor) -> list[Tensor]:
    return [0 * x, 0 * _gradient(x), 0 * x, 0 * x, 0 * x]


def lrtv(t: Tensor, mask: Tensor, sigma: float) -> Iterator[Tensor]:
    """Algorithm 1 of Yokota and Hontani with their step rule, from the same start and first step as ours."""
    x, q = torch.where(mask, t, t[mask].mean()), mask.to(t.dtype)
    radius, duals = sigma * (0.8 * float(q.sum())) ** 0.5, _zero_duals(x)
    primal, dual, growth = 0.05, 1 / (8 * 0.05), 1.01
    while True:
        z = x - primal * _lrtv_adjoint(duals)
        following = z - max(0, 1 - radius / max(float((q * (z - t)).norm()), 1e-30)) * q * (z - t)
        updated = _lrtv_duals(duals, 2 * following - x, dual)
        dx, dv = x - following, [a - b for a, b in zip(duals, updated, strict=True)]
        p = dx / primal - _lrtv_adjoint(dv)
        d = torch.cat([(v / dual - k).flatten() for v, k in zip(dv, (dx, _gradient(dx), dx, dx, dx), strict=True)])
        balance = float(p.norm() / d.norm()) ** 0.05
        angles = [
            float(torch.cosine_similarity(a.flatten(), b.flatten(), 0))
            for a, b in ((dx, p), (torch.cat([v.flatten() for v in dv]), d))
        ]
        factors = [growth if angle >= 0.9 else 0.9 if angle <= 0 else 1 for angle in angles]
        growth = growth**0.1 if 0.9 in factors else growth
        primal, dual = (min(max(s, 1e-5), 1e3) for s in (primal * balance * factors[0], dual / balance * factors[1]))
        x, duals = following, updated
        yield x


def unrolled_lrtv(t: Tensor, mask: Tensor, log_steps: Tensor) -> Tensor:
    """Algorithm 1 on a batch without noise, with learned steps, for autograd to go through the SVD."""
    x = torch.where(mask, t, t[mask].mean())
    duals = _zero_duals(x)
    for primal, dual in log_steps.exp():
        following = torch.where(mask, t, x - 0.05 * primal * _lrtv_adjoint(duals))
        x, duals = following, _lrtv_duals(duals, 2 * following - x, 2.5 * dual)
    return x


def tnn(t: Tensor, mask: Tensor) -> Iterator[Tensor]:
    """ADMM along the first axis. The penalty grows by 1.2, from 0.01 where Jiang et al.'s program has 0.001."""
    x, multiplier, penalty = torch.where(mask, t, t[mask].mean()), torch.zeros_like(t), 1e-2
    while True:
        low_rank = t_svt(x + multiplier / penalty, 1 / penalty)
        x = torch.where(mask, t, low_rank - multiplier / penalty)
        multiplier, penalty = multiplier + penalty * (x - low_rank), 1.2 * penalty
        yield x


def tsvd_tv(t: Tensor, mask: Tensor) -> Iterator[Tensor]:
    """Algorithm 1 of Song et al. on a square CHW picture, with 0.3 for all five penalties."""
    eye = torch.eye(t.shape[1], device=t.device)
    a = torch.gradient(eye, dim=0)[0]
    low_rank, tied = 0.3, 0.3
    smooth = torch.tensor([0.3, 0.3], device=t.device).reshape(2, 1, 1, 1)
    inverse = torch.linalg.inv(tied * eye + smooth * a.T @ a)
    x = torch.where(mask, t, t[mask].mean())
    u, z = 0 * x, torch.stack([x, x.mT])
    v, w = 0 * z, 0 * z
    while True:
        s, y = t_svt(x - u, 1 / low_rank), a @ z - v
        y = y * (1 - 0.01 / smooth / y.square().sum(1, keepdim=True).sqrt().clamp_min(0.01 / smooth))
        z = inverse @ (smooth * a.T @ (y + v) + tied * (torch.stack([x, x.mT]) - w))
        x = torch.where(mask, t, (low_rank * (s + u) + tied * ((z + w)[0] + (z + w)[1].mT)) / (low_rank + 2 * tied))
        u, v, w = u + s - x, v + y - a @ z, w + z - torch.stack([x, x.mT])
        yield x
