"""MF-TV: parallel matrix factorisation with total variation (Ji, Huang, Zhao, Ma and Liu, 2016).

    minimise Σ_n α_n/2 ‖X_(n) − A_n B_n‖² + μ TV(B_t)   subject to X = T on the observed entries

t is the mode of the frames, bands or colours, so each row of B_t is a picture. The TV subproblem takes a few
steps on its dual, which carries over from one iteration to the next.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.functional.batch import Scalar
from torchtc.functional.subspace import ridge_inverse
from torchtc.models.base import LEARNING, Model
from torchtc.models.factorised.rank_growth import Factorisation, Factors, State, clearance_for
from torchtc.models.registry import register
from torchtc.regularizers import TotalVariation
from torchtc.signatures import typed
from torchtc.solvers.problem import Summand
from torchtc.solvers.splitting import ascend, squared_norm

_DUAL_STEPS = 2


def _frames(layout: Layout) -> int:
    """The mode whose factor holds pictures: the last outside the plane, if there is one."""
    return ([mode for mode in layout.long if mode not in layout.plane] or [len(layout.shape) - 1])[-1]


class _Solver(Factorisation):
    def __init__(self, tv_weight: float, proximal: float, **options: Any):
        super().__init__(**options)
        self.tv_weight = checks.number("tv_weight", tv_weight)
        self.proximal = checks.number("proximal", proximal, strict=True)

    def inertia(self, k: int, like: Tensor) -> Scalar:
        return self.proximal

    def refine(self, y: Tensor, factors: Factors, weight: float, mode: int, state: State, k: int) -> Factors:
        (a, *_), (b, *duals) = factors
        inverse = ridge_inverse(a.mT @ a, self.proximal)
        b = inverse @ (a.mT @ y + self.proximal * b)
        if mode == _frames(state.train.layout):
            awake = a.detach().abs().amax(1, keepdim=True) > 0
            b, duals = self._smoothed(b, inverse * awake, duals, mode, state)
        a = (y @ b.mT + self.proximal * a) @ ridge_inverse(b @ b.mT, self.proximal)
        return Factors((a,), (b, *duals))

    def _smoothed(
        self, b: Tensor, inverse: Tensor, duals: list[Tensor], mode: int, state: State
    ) -> tuple[Tensor, list[Tensor]]:
        """Minimise TV plus the distance from ``b`` in the metric whose inverse is given."""
        layout = state.train.layout
        others = [m for m in range(len(layout.shape)) if m != mode]
        modes = [others.index(m) + 1 for m in layout.plane if m in layout.smooth and m != mode]
        pictures = b.reshape(*b.shape[:2], *[layout.shape[m] for m in others])
        splits = TotalVariation(self.tv_weight, modes).splits(
            state.train._replace(layout=Layout.plain(pictures.shape[1:]))
        )
        if not splits:
            return b, duals
        split = Summand(splits[0], term=0, weight=state.fade)
        step = 1 / (squared_norm([split]) * (inverse.abs().sum(2).amax(1) + 1e-6))
        dual = torch.stack(duals, 1).reshape(len(b), -1, *pictures.shape[1:])

        def primal() -> Tensor:
            return b - inverse @ split.operator.adjoint(dual).reshape(b.shape)

        for _ in range(_DUAL_STEPS):
            dual = ascend(split, dual, primal().reshape(pictures.shape), step)
        return primal(), [part.reshape(b.shape) for part in dual.unbind(1)]

    def copies(self, mode: int, layout: Layout) -> tuple[int, int]:
        directions = [m for m in layout.plane if m in layout.smooth and m != mode]
        return 1, 1 + len(directions) * (mode == _frames(layout))


@register("mf_tv")
class MFTV(Model):
    """Low-rank factors of every unfolding, with total variation on the pictures in one of them.

    Args:
        ranks, mode_weights: As for :class:`LRATM`.
        tv_weight: μ, for columns of A of about unit length. The authors' 1 goes with much longer columns.
        proximal: ρ.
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
        tv_weight: float = 0.02,
        proximal: float = 0.1,
        **options: Any,
    ):
        super().__init__(**options)
        self.clearance = clearance_for(ranks)
        self.solver = _Solver(tv_weight, proximal, ranks=ranks, mode_weights=mode_weights, **self.loop)
