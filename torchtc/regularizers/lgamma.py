"""The L_γ penalty of Zeng, Chen, Xie and Ning: Σ_i (1 − exp(−s_i/γ)), a smooth stand-in for the rank."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, per_sample
from torchtc.functional.thresholding import singular_values, weighted_svts
from torchtc.functional.unfolding import fold, unfold
from torchtc.regularizers.base import Regularizer
from torchtc.signatures import in_working_dtype, term_value, typed

_WINITZKI = 1 / (math.e - 1) - 0.5**0.5


class LGamma(Regularizer):
    """``weight * sum(1 - exp(-s / gamma))`` over the singular values of one unfolding. It is not convex.

    Its ``prox`` is the global minimiser, a weighted SVT that leaves large singular values almost alone.
    """

    @typed
    def __init__(self, weight: Scalar = 1.0, mode: int = 0, gamma: float = 1.0):
        super().__init__(weight)
        self.mode = mode
        self.gamma = checks.number("gamma", gamma, strict=True)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return -self.weight_for(x) * torch.expm1(-singular_values(unfold(x, self.mode)) / self.gamma).sum(1)

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return joint_prox([(self, [x], step)], x)[0]

    def _slope(self, data: Observation) -> None:
        return None


def joint_prox(tasks: Sequence[tuple[LGamma, Sequence[Tensor], Scalar]], like: Tensor) -> list[Tensor]:
    """The prox of each term, with its step, at each of its batches. Together they take far fewer operations."""

    def thresholds(values: list[Tensor]) -> Sequence[Tensor]:
        remaining, columns = iter(values), []
        for term, batches, step in tasks:
            s = torch.cat([next(remaining) for _ in batches], 1)
            gamma = torch.full_like(s, term.gamma)
            columns.append(torch.stack([s, per_sample(term.threshold(step, like), s) / gamma, gamma]))
        s, slope, gamma = torch.cat(columns, 2)
        return (_shrinkage(s / gamma, slope / gamma) * gamma).split([part.shape[1] for part in values], 1)

    places = [(term.mode, x) for term, batches, _ in tasks for x in batches]
    shrunk = weighted_svts([unfold(x, mode) for mode, x in places], thresholds)
    return [fold(matrices, mode, x.shape) for matrices, (mode, x) in zip(shrunk, places, strict=True)]


def _shrinkage(s: Tensor, c: Tensor) -> Tensor:
    """s − t for the t ≥ 0 that minimises c·(1 − e^−t) + (t − s)²/2, or more than s where t = 0."""

    def newton(t: Tensor) -> Tensor:
        slope = c * (-t).exp()
        return torch.addcdiv(t, s - t - slope, (1 - slope).clamp_min(1e-3)).relu()

    with torch.no_grad():
        # The largest root is s + W(−c·e^−s), with Lambert's W. Winitzki's (2003) formula gives that to about 1%.
        z = (c * (1 - s).exp()).clamp_max(1)
        t = torch.addcdiv(s, z, 1 + ((2 - 2 * z).rsqrt() + _WINITZKI).reciprocal(), value=-1)
        t = newton(newton(t))
        kept = (t > 0) & (t * torch.sub(t, s, alpha=2) < 2 * c * torch.expm1(-t))
    return torch.where(kept, c * (-newton(t)).exp(), s + 1)
