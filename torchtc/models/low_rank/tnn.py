"""Methods built on the tubal nuclear norm."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.core.terms import slicing_of
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, per_sample, total
from torchtc.functional.precision import full_precision
from torchtc.functional.slices import Transform
from torchtc.functional.thresholding import singular_values, weighted_svt
from torchtc.models.base import LEARNING
from torchtc.models.registry import register
from torchtc.models.variational import CHOICE_OF_SOLVER, Variational
from torchtc.regularizers import CorrelatedVariation, TubalNuclearNorm
from torchtc.signatures import typed
from torchtc.solvers.request import Request

# The first thresholds are up to this many times as high, and are lowered over so many iterations.
_WARM_UP = 12, 12
# Images get a shorter warm-up of the threshold.
_WARM_UP_OF_IMAGES = 2, 4


def _warm_up(data: Observation, k: int) -> Tensor | None:
    """Sparse samples fill slowly under a low threshold, so ADMM's penalties rise from observed/missing to 1."""
    factor, count = _WARM_UP_OF_IMAGES if data.layout.is_picture else _WARM_UP
    if k > count:
        return None
    odds = data.observed / (data.values[0].numel() - data.observed).clamp_min(1)
    return odds.clamp(1 / factor, 1) ** (1 - k / count)


@register("tnn")
class TNN(Variational):
    """Minimise the tubal nuclear norm (Zhang, Ely, Aeron, Hao and Kilmer, 2014).

    Args:
        transform: ``"fft"``, ``"dct"`` or a ``LearnedTransform``, along the tubes.
        **options: Those of :class:`Variational`.
    """

    stopping = (1000, 5e-3)
    first_penalties = (0.5, 3.0)

    @typed
    def __init__(self, *, transform: Transform = "fft", **options: Any):
        super().__init__(**options)
        schedule: dict[str, Any] = {"schedule": _warm_up} if self.starts_warm else {}
        self.solver = self.solver_for(TubalNuclearNorm(transform=transform, svt=self.svt), **schedule)


class _PartialSum(TubalNuclearNorm):
    """The tubal nuclear norm of all but the singular values that ``free``, ``(B, slices, values)``, marks."""

    sample_options = ("counted",)

    def __init__(self, free: Tensor, transform: Transform):
        super().__init__(transform=transform)
        self.counted = ~free

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        slicing = slicing_of(x, data, None, self.transform)
        return total(singular_values(slicing.forward(x)) * slicing.counts(x) * self.counted) / slicing.gain

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        slicing, threshold = slicing_of(x, data, None, self.transform), sample_values(step, x)
        with full_precision(x):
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
        transform: As for :class:`TNN`.
        **options: Those of :class:`Variational`, except learning, ``svt`` and the choice of solver.
    """

    stopping = (1000, 1e-2)
    unusable = (*LEARNING, *CHOICE_OF_SOLVER, "svt")

    @typed
    def __init__(
        self,
        *,
        rank: int | None = None,
        rank_ratio: float = 0.01,
        growth: float = 1.2,
        transform: Transform = "fft",
        **options: Any,
    ):
        super().__init__(**options)
        checks.choice("gradient", self.loop.gradient, ("unrolled", "checkpoint"))
        self.rank = None if rank is None else checks.integer("rank", rank, 0)
        self.growth = checks.number("growth", growth, 1)
        self.rank_ratio = checks.number("rank_ratio", rank_ratio, 0, 1)
        self.minimise(TubalNuclearNorm(transform=transform))
        self.transform = transform

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        start = super().solve_observation(data, request._replace(history=False, iterates=False)).value
        with torch.no_grad():
            plane = (request.unknown_layout or data.layout).plane
            s = singular_values(slicing_of(start, None, plane, self.transform).forward(start))
            index = torch.arange(s.shape[2], device=s.device).expand_as(s)
            # A slice that is wholly free would be unconstrained, so at most a quarter of it is.
            free = (s > self.rank_ratio * s.amax((1, 2), keepdim=True)) & (4 * index < s.shape[2])
            free = free if self.rank is None else index < self.rank
        solution = self.solver_for(
            _PartialSum(free, self.transform), balance=False, growth=self.growth, relaxation=1.0
        ).solve_observation(data, request._replace(start=start))
        return replace(solution, details={"ranks": free.sum(2)})


@register("tctv")
class TCTV(Variational):
    """t-CTV: the mean of ‖∇_n X‖_TNN over the ordered modes (Wang, Peng, Qin, Wang and Meng, IEEE TPAMI, 2023).

    Args:
        transform: ``"dct"``, ``"fft"`` or a ``LearnedTransform``, along the tubes.
        **options: Those of :class:`Variational`.
    """

    stopping = (1000, 1e-2)
    shift = True

    @typed
    def __init__(self, *, transform: Transform = "dct", **options: Any):
        super().__init__(**options)
        self.minimise(CorrelatedVariation(transform=transform, svt=self.svt))
