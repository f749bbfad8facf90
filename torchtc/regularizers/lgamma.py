"""The L_γ penalty of Zeng, Chen, Xie and Ning: Σ_i (1 − exp(−s_i/γ)), a smooth stand-in for the rank."""

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, per_sample
from torchtc.functional.thresholding import singular_values, weighted_svt
from torchtc.functional.unfolding import fold, unfold
from torchtc.regularizers.base import Regularizer
from torchtc.signatures import in_working_dtype, term_value, typed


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
        def thresholds(s: Tensor) -> Tensor:
            return _shrinkage(s / self.gamma, per_sample(self.threshold(step, x), s) / self.gamma**2) * self.gamma

        return fold(weighted_svt(unfold(x, self.mode), thresholds), self.mode, x.shape)

    def _slope(self, data: Observation) -> None:
        return None


def _shrinkage(s: Tensor, c: Scalar) -> Tensor:
    """s − t for the t ≥ 0 that minimises c·(1 − e^−t) + (t − s)²/2, or more than s where t = 0."""

    def newton(t: Tensor) -> Tensor:
        slope = c * (-t).exp()
        return (t - (t - s + slope) / (1 - slope).clamp_min(1e-3)).clamp_min(0)

    with torch.no_grad():
        # The optimality condition is convex in t, so from s Newton's method falls to its largest root.
        t = s
        for _ in range(8):
            t = newton(t)
        kept = (t > 0) & (t * (t / 2 - s) < c * torch.expm1(-t))
    return torch.where(kept, c * (-newton(t)).exp(), s + 1)
