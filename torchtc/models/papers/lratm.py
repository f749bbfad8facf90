"""LRATM: low-rank factors of every unfolding, under a nonconvex penalty.

    minimise Σ_n α_n/2 ‖Y_(n) − A_n X_n‖² + τ ‖X_n‖_γ + λ ‖A_n‖_γ   subject to Y = T on the observed entries

H. Zeng, Y. Chen, X. Xie and J. Ning, "Enhanced nonconvex low-rank approximation of tensor multi-modes for
tensor completion". The updates are derived from its subproblems (18) and (27).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar
from torchtc.functional.subspace import ridge_inverse
from torchtc.functional.unfolding import unfold
from torchtc.models.base import Model
from torchtc.models.factorised.rank_growth import Factorisation, Factors, State, clearance_for
from torchtc.models.registry import register
from torchtc.regularizers import LGamma
from torchtc.regularizers.lgamma import joint_prox
from torchtc.signatures import typed


class _Solver(Factorisation):
    def __init__(self, left: LGamma, right: LGamma, proximal: float, shrinkage: float, **options: Any):
        super().__init__(**options)
        self.left, self.right = left, right
        self.proximal = checks.number("proximal", proximal, strict=True)
        self.shrinkage = checks.number("shrinkage", shrinkage)
        self.steps = self.factors("steps", 1)
        self.weights = self.factors("weights", 2)

    def copies(self, mode: int, layout: Layout) -> tuple[int, int]:
        return 2, 2  # each factor, and its multiplier Γ/ρ

    def inertia(self, k: int, like: Tensor) -> Scalar:
        return self.proximal / self.steps.at(k, like)[0]

    def product(self, factors: Factors, state: State, data: Observation) -> Tensor:
        """A X with each singular value s scaled by s²/(s² + ν²), where ν is the level of those of the misfit."""
        a, x = factors.left[0], factors.right[0]
        if self.shrinkage == 0:
            return a @ x
        level = (state.misfit * state.observed * (self.shrinkage / a.shape[1]) + 1e-12)[:, None]
        damping = ridge_inverse((x @ x.mT) @ (a.mT @ a), level) * level[:, None]
        return torch.baddbmm(a, a, damping, alpha=-1) @ x

    def refine_all(self, y: Tensor, weights: list[float], state: State, k: int) -> tuple[Factors, ...]:
        rho, (left, right), fade = self.inertia(k, y), self.weights.at(k, y), state.fade
        lefts, rights = ([a + multiplier for a, multiplier in side] for side in zip(*state.factors, strict=True))
        shrunk = joint_prox([(self.left, lefts, fade * (left / rho)), (self.right, rights, fade * (right / rho))], y)
        targets = zip(shrunk[: len(lefts)], shrunk[len(lefts) :], strict=True)
        return tuple(
            [
                _refined(unfold(y, mode), state.factors[mode], j, z, rho / weights[mode])
                for mode, (j, z) in enumerate(targets)
            ]
        )


def _refined(y: Tensor, factors: Factors, j: Tensor, z: Tensor, pull: Scalar) -> Factors:
    """The factors of the unfolding ``y``, drawn by ``pull`` to their last values and to the proxes ``j`` and ``z``."""
    (a, a_multiplier), (x, x_multiplier) = factors
    # Rounding in the two SVTs must not wake the columns that the rank growth keeps at zero.
    awake = a.detach().any(1, keepdim=True)
    a_target, x_target = j - a_multiplier, z - x_multiplier
    x = ridge_inverse(a.mT @ a, 2 * pull) @ torch.baddbmm(pull * (x_target + x), a.mT, y)
    a = torch.baddbmm(pull * (a_target + a), y, x.mT) @ ridge_inverse(x @ x.mT, 2 * pull)
    return Factors((a * awake, (a - a_target) * awake), (x, (x - x_target) * awake.mT))


@register("lratm")
class LRATM(Model):
    """Parallel factorisation of the unfoldings, with the L_γ penalty on both factors.

    Args:
        ranks: One rank a mode, or one for all. Left out, they grow until held-out entries stop improving.
        mode_weights: α, one a mode; equal by default.
        left_weight, left_gamma: λ and γ of the penalty on A.
        right_weight, right_gamma: τ and γ of the penalty on X.
        proximal: ρ.
        shrinkage: How strongly components near the level of the misfit are damped. 0 is the paper's update.
        **options: Those of :class:`Model`, except ``sigma``: with ``noise`` the result is the low-rank fit itself.
    """

    stopping = (1000, 1e-2)
    unusable = ("sigma",)

    @typed
    def __init__(
        self,
        *,
        ranks: int | Sequence[int] | None = None,
        mode_weights: Sequence[float] | None = None,
        left_weight: Scalar = 0.01,
        left_gamma: float = 2.5,
        right_weight: Scalar = 0.01,
        right_gamma: float = 0.1,
        proximal: float = 0.1,
        shrinkage: float = 1.0,
        **options: Any,
    ):
        super().__init__(**options)
        self.clearance = clearance_for(ranks)
        left, right = LGamma(left_weight, gamma=left_gamma), LGamma(right_weight, gamma=right_gamma)
        self.solver = _Solver(left, right, proximal, shrinkage, ranks=ranks, mode_weights=mode_weights, **self.loop)
