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
    """t-SVT along the third axis from the end."""
    return torch.fft.ifft(svt(torch.fft.fft(x, dim=-3), threshold), dim=-3).real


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


def good_penalty(t: Tensor, mask: Tensor) -> float:
    """About the best penalty for the two tubal methods, on (..., tubes, H, W) in [0, 1]."""
    return 45 * max(0.25, float(mask.float().mean())) / (t.shape[-3] * max(t.shape[-2:])) ** 0.5


def tnn(t: Tensor, mask: Tensor, last_penalty: float) -> Iterator[Tensor]:
    """ADMM with the t-SVT. The penalty grows by 1.2, from a quarter of ``last_penalty``.

    In Jiang et al.'s program it grows for ever from 0.001, which is slower, and freezes short of the optimum.
    """
    x, multiplier, penalty = torch.where(mask, t, t[mask].mean()), torch.zeros_like(t), last_penalty / 4
    while True:
        low_rank = t_svt(x + multiplier / penalty, 1 / penalty)
        x = torch.where(mask, t, low_rank - multiplier / penalty)
        multiplier, penalty = multiplier + penalty * (x - low_rank), min(1.2 * penalty, last_penalty)
        yield x


def tsvd_tv(t: Tensor, mask: Tensor, penalty: float) -> Iterator[Tensor]:
    """Algorithm 1 of Song et al. on square pictures (..., C, H, W), with one value for all five penalties."""
    eye = torch.eye(t.shape[-1], device=t.device)
    a = torch.gradient(eye, dim=0)[0]
    low_rank = tied = penalty
    smooth = torch.tensor([penalty, penalty], device=t.device).reshape(2, *[1] * t.ndim)
    inverse = torch.linalg.inv(tied * eye + smooth * a.T @ a)
    x = torch.where(mask, t, t[mask].mean())
    u, z = 0 * x, torch.stack([x, x.mT])
    v, w = 0 * z, 0 * z
    while True:
        s, y = t_svt(x - u, 1 / low_rank), a @ z - v
        y = y * (1 - 0.01 / smooth / y.square().sum(-3, keepdim=True).sqrt().clamp_min(0.01 / smooth))
        z = inverse @ (smooth * a.T @ (y + v) + tied * (torch.stack([x, x.mT]) - w))
        x = torch.where(mask, t, (low_rank * (s + u) + tied * ((z + w)[0] + (z + w)[1].mT)) / (low_rank + 2 * tied))
        u, v, w = u + s - x, v + y - a @ z, w + z - torch.stack([x, x.mT])
        yield x


def tdpg(t: Tensor, mask: Tensor, dims: Sequence[int]) -> Iterator[Tensor]:
    """That of Benchettou et al. with Nesterov's momentum, the parameters of their section 6.1, and TV on ``dims``."""
    step, weight, threshold = 0.25, 0.012, 0.065
    x = last = torch.where(mask, t, t[mask].mean())
    duals, momentum = [0 * x.diff(dim=dim) for dim in dims], 1.0

    def denoised(y: Tensor) -> Tensor:
        ends = [torch.zeros_like(y.narrow(dim, 0, 1)) for dim in dims]
        return y + step * sum(p.diff(1, dim, end, end) for p, dim, end in zip(duals, dims, ends, strict=True))

    while True:
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        ahead = x + (momentum - 1) / following * (x - last)
        gradient = mask * (ahead - t)
        y = ahead - step * gradient
        for _ in range(5):
            z = denoised(y) / (4 * len(dims) * step)
            duals = [(p + z.diff(dim=dim)).clamp(-weight, weight) for p, dim in zip(duals, dims, strict=True)]
        z = denoised(y)
        last, x, momentum = x, t_svt(z - step * (mask * (z - t) - gradient), threshold), following
        yield torch.where(mask, t, x)


def _lgamma_prox(a: Tensor, weight: float, gamma: float) -> Tensor:
    """SVT weighted by the slope of L_γ at each singular value."""
    u, s, vh = torch.linalg.svd(a, full_matrices=False)
    return (u * (s - weight / gamma * (-s / gamma).exp()).clamp_min(0)[..., None, :]) @ vh


def lratm(t: Tensor, mask: Tensor, ranks: Sequence[int]) -> Iterator[Tensor]:
    """Algorithm 1 of Zeng et al. on a batch, with fixed ranks. It starts from an SVD, since zero factors stay zero."""
    y, rho, alpha, states = torch.where(mask, t, t[mask].mean()), 0.1, 1 / len(ranks), []
    for dim, rank in enumerate(ranks, 1):
        u, s, vh = torch.linalg.svd(y.movedim(dim, 1).flatten(2), full_matrices=False)
        a, x = u[..., :rank] * s[:, None, :rank].sqrt(), vh[:, :rank] * s[:, :rank, None].sqrt()
        states.append((a, x, 0 * a, 0 * x))
    while True:
        total = rho * y
        for dim, (a, x, a_multiplier, x_multiplier) in enumerate(states, 1):
            moved, ridge = y.movedim(dim, 1), 2 * rho * torch.eye(x.shape[1], device=t.device)
            z = _lgamma_prox(x + x_multiplier, 0.01 / rho, 0.1)
            right = alpha * a.mT @ moved.flatten(2) + rho * (z - x_multiplier + x)
            x = torch.linalg.solve(alpha * a.mT @ a + ridge, right)
            j = _lgamma_prox(a + a_multiplier, 0.01 / rho, 2.5)
            right = alpha * moved.flatten(2) @ x.mT + rho * (j - a_multiplier + a)
            a = torch.linalg.solve(alpha * x @ x.mT + ridge, right, left=False)
            states[dim - 1] = a, x, a_multiplier + a - j, x_multiplier + x - z
            total = total + alpha * (a @ x).reshape(moved.shape).movedim(1, dim)
        y = torch.where(mask, t, total / (1 + rho))
        yield y
