"""Auto-weighted robust tensor-train completion (Chen, Wu, Chen, Zheng and Zhang, 2021).

    minimise Σ_k α_k ‖X_[k]‖_* + λ‖S‖₁   subject to X + S = T on the observed entries

X_[k] has the first k modes as rows. The weights α go to the unfoldings whose nuclear norm is about the average
or more. A picture is first ket-augmented: its two modes become a mode of length 4 for each scale.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.linear_operator import IDENTITY, LinearOperator
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution, with_estimates
from torchtc.core.terms import Split, svt_for
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, ratio
from torchtc.functional.differences import padded
from torchtc.functional.thresholding import shrink, singular_values
from torchtc.functional.unfolding import reordered
from torchtc.models.base import LEARNING
from torchtc.models.registry import register
from torchtc.models.variational import CHOICE_OF_SOLVER, Variational
from torchtc.regularizers import AbsoluteError
from torchtc.regularizers.base import Composite
from torchtc.signatures import typed
from torchtc.solvers import ADMM
from torchtc.solvers.admm import State
from torchtc.solvers.problem import Problem
from torchtc.solvers.request import Request

# The weights are renewed at these iterations, and then held, so that the problem that ends the run is convex.
_REWEIGHTS = (0, 5, 10, 20)


class _Ket(NamedTuple):
    """Ket augmentation. Sides that do not halve often enough are padded, by at most an eighth, with missing entries."""

    layout: Layout
    levels: int

    @staticmethod
    def of(layout: Layout) -> _Ket:
        sides = [layout.shape[mode] for mode in layout.plane if mode in layout.smooth]
        if len(sides) < 2:
            return _Ket(layout, 0)
        fitting = [n for n in range(min(sides).bit_length()) if all(-side % 2**n <= side / 8 for side in sides)]
        return _Ket(layout, max(fitting))

    @property
    def _order(self) -> list[int]:
        return [*self.layout.plane, *[m for m in self.layout.channels_last if m not in self.layout.plane]]

    def _digits(self) -> tuple[list[int], list[int]]:
        """The shape with each side split into its digits, and the order that pairs the digits by scale."""
        rows, columns, *rest = (self.layout.shape[mode] for mode in self._order)
        shape = [n for side in (rows, columns) for n in (-(-side // 2**self.levels), *[2] * self.levels)] + rest
        paired = [n for level in range(self.levels + 1) for n in (level, self.levels + 1 + level)]
        return shape, paired + list(range(len(paired), len(shape)))

    def forward(self, x: Tensor) -> Tensor:
        if not self.levels:
            return x
        (shape, paired), x = self._digits(), reordered(x, self._order)
        for dim in (1, 2):
            x = padded(x, dim, 0, -x.shape[dim] % 2**self.levels)
        sizes = [shape[0] * shape[self.levels + 1], *[4] * self.levels, *x.shape[3:]]
        return reordered(x.reshape(len(x), *shape), paired).reshape(len(x), *[n for n in sizes if n > 1])

    def inverse(self, x: Tensor) -> Tensor:
        if not self.levels:
            return x
        shape, paired = self._digits()
        x = reordered(x.reshape(len(x), *[shape[n] for n in paired]), paired, back=True)
        rows, columns, *rest = (self.layout.shape[mode] for mode in self._order)
        x = x.reshape(len(x), shape[0] * 2**self.levels, -1, *rest)[:, :rows, :columns]
        return reordered(x, self._order, back=True)


class _OnAugmented(LinearOperator):
    """An operator on a picture, as one on its ket augmentation."""

    def __init__(self, operator: LinearOperator, ket: _Ket):
        super().__init__()
        self.operator, self.ket = operator, ket

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(self.ket.inverse(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.ket.forward(self.operator.adjoint(y))

    def norm_bound(self) -> Scalar:
        return self.operator.norm_bound()


def _cuts(shape: Sequence[int]) -> list[int]:
    """The number of rows of each tensor-train unfolding."""
    return [math.prod(shape[:k]) for k in range(1, max(2, len(shape)))]


def _shrink(rows: int, method: str, x: Tensor, step: Scalar) -> Tensor:
    return shrink(x.reshape(len(x), rows, -1), sample_values(step, x), method).reshape(x.shape)


class _TrainNorms(Composite):
    def __init__(self, svt: str):
        super().__init__()
        self.svt = svt

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return self.norms(x).sum(1)

    @staticmethod
    def norms(x: Tensor) -> Tensor:
        return torch.stack([singular_values(x.reshape(len(x), rows, -1)).sum(1) for rows in _cuts(x.shape[1:])], 1)

    def splits(self, data: Observation) -> list[Split]:
        entries, cuts, svt = data.values[0].numel(), _cuts(data.layout.shape), svt_for(self.svt, data)
        return [
            Split(IDENTITY, partial(_shrink, rows, svt), max(rows, entries // rows) ** -0.5 / len(cuts))
            for rows in cuts
        ]


class _Solver(ADMM):
    fixed_point = False
    gamma = 1.0

    def _advance(self, state: State, problem: Problem, k: int) -> Any:
        if k in _REWEIGHTS:
            norms = _TrainNorms.norms(state.x)
            shares = (norms - norms.mean(1, keepdim=True) + 2 * self.gamma / norms.shape[1]).clamp_min(0)
            state = state._replace(split_weights=ratio(shares, shares.sum(1, keepdim=True)))
        return super()._advance(state, problem, k)

    def _details(self, state: State) -> dict[str, Tensor]:
        return {} if state.split_weights is None else {"weights": state.split_weights.detach()}


@register("rtc")
class RTC(Variational):
    """Low tensor-train rank, with weights that choose themselves.

    Args:
        gamma: γ; the larger, the more evenly the weight is shared.
        outlier_weight: λ, which needs ``noise``. Above 1 no entry counts as an outlier. Left out, the noise ball
            takes its place.
        augment: Ket-augment a picture.
        **options: Those of :class:`Variational`, except learning and the choice of solver.
    """

    stopping = (1000, 1e-2)
    unusable = LEARNING + CHOICE_OF_SOLVER
    takes = ("operator", "weights")

    @typed
    def __init__(
        self, *, gamma: float = 1.0, outlier_weight: Scalar | None = None, augment: bool = True, **options: Any
    ):
        super().__init__(**options)
        self.augment = checks.choice("augment", augment, (True, False))
        self._solver_class = _Solver
        self.minimise(_TrainNorms(self.svt), fidelity=None if outlier_weight is None else AbsoluteError(outlier_weight))
        assert isinstance(self.solver, _Solver)
        self.solver.gamma = checks.number("gamma", gamma, strict=True)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        layout, operator = request.unknown_layout or data.layout, request.operator
        ket = _Ket.of(layout) if self.augment else _Ket(layout, 0)
        start = ket.forward(data.filled() if request.start is None else request.start)
        request = request._replace(start=start, unknown_layout=None).showing(ket.inverse)
        if operator is None:
            values, weight = ket.forward(data.values), ket.forward(data.weight)
            data = data._replace(values=values, weight=weight, mask=weight > 0, layout=Layout.plain(values.shape[1:]))
            data = data if data.precision is None else data._replace(precision=ket.forward(data.precision))
        else:
            request = request._replace(operator=_OnAugmented(operator, ket))
        return with_estimates(self.solver.solve_observation(data, request), ket.inverse)
