"""TMac: parallel matrix factorisation (Xu, Hao, Yin and Su, 2015).

minimise Σ_n α_n/2 ‖A_n B_n − X_(n)‖²   subject to X = T on the observed entries
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.functional.batch import add, broadcastable, inner
from torchtc.functional.subspace import ridge_inverse
from torchtc.models.base import LEARNING, Model
from torchtc.models.factorised.rank_growth import Factorisation, Factors, State, clearance_for
from torchtc.models.registry import register
from torchtc.signatures import typed

# Keeps the systems solvable where columns are zero.
_RIDGE = 1e-6


class _Solver(Factorisation):
    def __init__(self, adaptive: bool, **options: Any):
        super().__init__(**options)
        self.adaptive = checks.choice("adaptive", adaptive, (True, False))

    def refine(self, y: Tensor, factors: Factors, weight: float, mode: int, state: State, k: int) -> Factors:
        (a,), _ = factors
        b = (ridge_inverse(a.mT @ a, _RIDGE) @ a.mT) @ y
        # A component with nothing to fit keeps its direction.
        return Factors(((y @ b.mT + _RIDGE * a) @ ridge_inverse(b @ b.mT, _RIDGE),), (b,))

    def blend(self, fits: list[Tensor], weights: list[float], data: Observation) -> Tensor:
        # A short mode soon reaches full rank and fits perfectly, so it would take all the weight and fill nothing.
        counted = [(fit, w) for fit, w, size in zip(fits, weights, data.layout.shape, strict=True) if size > 4]
        if not self.adaptive or not counted:
            return super().blend(fits, weights, data)
        misfits = (data.misfit(fit) for fit, _ in counted)
        trusts = [w / (inner(misfit, misfit) + 1e-8) for misfit, (_, w) in zip(misfits, counted, strict=True)]
        return add(
            fit * broadcastable(trust / add(trusts), fit) for (fit, _), trust in zip(counted, trusts, strict=True)
        )


@register("tmac")
class TMac(Model):
    """Low-rank factors of every unfolding, by alternating least squares.

    Args:
        ranks, mode_weights: As for :class:`LRATM`.
        adaptive: Weight each mode inversely as its squared misfit.
        **options: Those of :class:`Model`, except ``sigma`` and learning.
    """

    stopping = (1000, 1e-2)
    unusable = ("sigma", *LEARNING)

    @typed
    def __init__(
        self,
        *,
        ranks: int | Sequence[int] | None = None,
        mode_weights: Sequence[float] | None = None,
        adaptive: bool = True,
        **options: Any,
    ):
        super().__init__(**options)
        self.clearance = clearance_for(ranks)
        self.solver = _Solver(adaptive, ranks=ranks, mode_weights=mode_weights, **self.loop)
