"""Methods built on the tubal nuclear norm."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.functional.batch import Scalar, per_sample, total
from torchtc.functional.thresholding import singular_values, weighted_svt
from torchtc.models.base import LEARNING
from torchtc.models.registry import register
from torchtc.models.variational import CHOICE_OF_SOLVER, Variational
from torchtc.observation import Observation
from torchtc.regularizers import TubalNuclearNorm
from torchtc.solvers import ADMM
from torchtc.solvers.loop import Request
from torchtc.solvers.solution import Solution
from torchtc.terms import each, slicing_of


@register("tnn")
class TNN(Variational):
    """Minimise the tubal nuclear norm (Zhang, Ely, Aeron, Hao and Kilmer, 2014).

    Args:
        transform: ``"fft"`` or ``"dct"``, along the tubes.
        **options: Those of :class:`Variational`.
    """

    stopping = (1000, 1e-2)

    def __init__(self, *, transform: str = "fft", **options: Any):
        super().__init__(**options)
        self.minimise(TubalNuclearNorm(transform=transform))
        # A layer keeps the plain schedule, to which its learned steps refer.
        if isinstance(self.solver, ADMM) and self.tol > 0 and not self.solver.learn:
            self.solver._opens = True


class _PartialSum(TubalNuclearNorm):
    """The tubal nuclear norm of all but the singular values that ``free``, ``(B, slices, values)``, marks."""

    def __init__(self, free: Tensor):
        super().__init__()
        self.counted = ~free

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        slicing = slicing_of(x, data, None, "fft")
        return total(singular_values(slicing.forward(x)) * slicing.counts(x) * self.counted) / slicing.gain

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        slicing, threshold = slicing_of(x, data, None, "fft"), each(step, x)
        return slicing.inverse(
            weighted_svt(slicing.forward(x), lambda s: per_sample(threshold / slicing.gain, s) * self.counted)
        )


@register("pstnn")
class PSTNN(Variational):
    """The tubal nuclear norm without each slice's largest singular values (Jiang, Huang, Zhao and Deng, 2020).

    It starts from ``tnn``, whose result also gives the ranks that the authors take from the ground truth.

    Args:
        rank: How many singular values of each slice go free; by default those above ``rank_ratio``.
        rank_ratio: The share of the largest singular value of all slices above which one goes free.
        growth: The factor on ADMM's penalty for each iteration.
        **options: Those of :class:`Variational`, except learning and the choice of solver.
    """

    stopping = (1000, 1e-2)
    unusable = LEARNING + CHOICE_OF_SOLVER

    def __init__(self, *, rank: int | None = None, rank_ratio: float = 0.01, growth: float = 1.2, **options: Any):
        super().__init__(**options)
        checks.choice("gradient", self.loop["gradient"], ("unrolled", "checkpoint"))
        self.rank = None if rank is None else checks.integer("rank", rank, 0)
        self.growth = checks.number("growth", growth, 1)
        self.rank_ratio = checks.number("rank_ratio", rank_ratio, 0, 1)
        self.minimise(TubalNuclearNorm())

    def _run(self, data: Observation, request: Request) -> Solution:
        start = super()._run(data, request._replace(history=False)).value
        with torch.no_grad():
            s = singular_values(slicing_of(start, data, None, "fft").forward(start))
            index = torch.arange(s.shape[2], device=s.device).expand_as(s)
            # A slice that is wholly free would be unconstrained, so at most a quarter of it is.
            free = (s > self.rank_ratio * s.amax((1, 2), keepdim=True)) & (4 * index < s.shape[2])
            free = free if self.rank is None else index < self.rank
        solution = self.solver_for(_PartialSum(free), balance=False, growth=self.growth, relaxation=1.0)._solve(
            data, request._replace(start=start)
        )
        return replace(solution, details={"ranks": free.sum(2)})
