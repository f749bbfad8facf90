"""LRTC-TV-II: total variation with a Tucker decomposition (Li, Ye and Xu, 2017).

    minimise λ₁ Σ_n ‖∇_n X‖₁ + Σ_n α_n ‖V_n‖_* + λ₂ ‖G‖²   subject to X = G ×₁ V₁ … ×_N V_N, and X = T where observed

This is the authors' ADMM, in which every split shares one growing penalty μ. Multipliers are kept divided by μ.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import add, draw
from torchtc.functional.decomposition import eigen
from torchtc.functional.differences import forward_difference, forward_difference_adjoint
from torchtc.functional.projections import soft_threshold
from torchtc.functional.subspace import ridge_inverse
from torchtc.functional.thresholding import for_low_thresholds, shrink, svt_option
from torchtc.functional.unfolding import mode_product, unfold
from torchtc.models.base import LEARNING, NOISE, Model
from torchtc.models.registry import register
from torchtc.signatures import typed
from torchtc.solvers import Solver
from torchtc.solvers.normal_equations import Basis, filtered
from torchtc.solvers.recasting import in_double_precision
from torchtc.solvers.request import Request
from torchtc.solvers.state import Point

_LARGEST_PENALTY = 1e8
# The first thresholds shrink most directions of a factor to nothing. They would grow back from rounding errors, and so
# late and differently on each machine. So every step pulls a factor towards this multiple of the identity as well.
_IDENTITY_PULL = 3e-3


class _Smoothing(NamedTuple):
    """For one ordered mode: R, and the multipliers of Q = ∇R and of R = X."""

    copy: Tensor
    of_difference: Tensor
    of_copy: Tensor


class _State(NamedTuple):
    point: Point
    core: Tensor
    factors: Point
    of_factors: Point
    of_product: Tensor
    smoothing: tuple[_Smoothing, ...]
    bases: tuple[Basis, ...]
    gap: Tensor


def _size(x: Tensor) -> float:
    """A sample's size against 256 × 256 × 3, up to 1. Unscaled, the authors' μ and λ₂ shrink a small one to zero."""
    return min(1.0, x[0].numel() / (256 * 256 * 3))


def _product(x: Tensor, matrices: Sequence[Tensor], skip: int | None = None) -> Tensor:
    for mode, matrix in enumerate(matrices):
        x = x if mode == skip else mode_product(x, matrix, mode)
    return x


class _Solver(Solver):
    fixed_point = False
    check_every = 5

    def __init__(
        self,
        tv_weight: float,
        core_weight: float,
        rank_weights: Any,
        penalty: float,
        growth: float,
        svt: str,
        **options: Any,
    ):
        super().__init__(**options)
        self.tv_weight = checks.number("tv_weight", tv_weight)
        self.core_weight = checks.number("core_weight", core_weight, strict=True)
        self.rank_weights = None if rank_weights is None else [checks.number("rank_weights", w) for w in rank_weights]
        self.penalty = checks.number("penalty", penalty, strict=True)
        self.growth = checks.number("growth", growth, 1)
        self.svt = for_low_thresholds(svt_option(svt))  # since the penalty grows

    def init(self, data: Observation, start: Tensor) -> _State:
        zero, sizes = torch.zeros_like(start), data.layout.shape
        factors = tuple(draw((n, n), start, seed=mode).expand(len(start), n, n) for mode, n in enumerate(sizes))
        smoothing = tuple(_Smoothing(start, zero, zero) for _ in data.layout.smooth)
        bases = tuple(Basis.of(start, mode) for mode in data.layout.smooth)
        return _State((start,), start, factors, tuple(v * 0 for v in factors), zero, smoothing, bases, zero)

    def step(self, state: _State, data: Observation, k: int) -> _State:
        (x,), factors = state.point, list(state.factors)
        mu, following = self._penalty(k, x), self._penalty(k + 1, x)
        weights = data.layout.one_a_mode("rank_weights", self.rank_weights or 1 / len(factors))
        differences, copies = [], []
        for (copy, of_difference, of_copy), basis in zip(state.smoothing, state.bases, strict=True):
            dim = basis.mode + 1
            differences.append(soft_threshold(forward_difference(copy, dim) - of_difference, self.tv_weight / mu))
            target = forward_difference_adjoint(differences[-1] + of_difference, dim) + x - of_copy
            copies.append(filtered(target, [basis], 1 + basis.eigenvalues))

        target, of_factors = x + state.of_product, []
        for mode, multiplier in enumerate(state.of_factors):
            low_rank = shrink(factors[mode] + multiplier, weights[mode] / mu, self.svt)
            rest = unfold(_product(state.core, factors, skip=mode), mode)
            pull = low_rank - multiplier + _IDENTITY_PULL * torch.eye(low_rank.shape[1], dtype=x.dtype, device=x.device)
            factors[mode] = (pull + unfold(target, mode) @ rest.mT) @ ridge_inverse(rest @ rest.mT, 1.0)
            of_factors.append((multiplier + factors[mode] - low_rank) * (mu / following))
        pulls = [copy + part.of_copy for copy, part in zip(copies, state.smoothing, strict=True)]
        x = data.impose(add([*pulls, _product(state.core, factors) - state.of_product]) / (len(pulls) + 1))

        core = self._core(x + state.of_product, factors, mu)
        gap = x - _product(core, factors)
        smoothing = tuple(
            _Smoothing(
                copy,
                (part.of_difference + difference - forward_difference(copy, basis.mode + 1)) * (mu / following),
                (part.of_copy + copy - x) * (mu / following),
            )
            for part, difference, copy, basis in zip(state.smoothing, differences, copies, state.bases, strict=True)
        )
        of_product = (state.of_product + gap) * (mu / following)
        return _State((x,), core, tuple(factors), tuple(of_factors), of_product, smoothing, state.bases, gap)

    def residual(self, old: _State, new: _State, data: Observation) -> Tensor:
        """The larger of the change in X and of its distance from the Tucker product."""
        gap = new.gap.flatten(1).square().mean(1).sqrt() / data.deviation()
        return torch.maximum(super().residual(old, new, data), gap)

    def _penalty(self, k: int, x: Tensor) -> float:
        first = self.penalty / _size(x)
        return math.exp(min(math.log(first) + k * math.log(self.growth), math.log(_LARGEST_PENALTY)))

    def _core(self, target: Tensor, factors: list[Tensor], mu: float) -> Tensor:
        """The ridge regression for G, which is diagonal in the eigenvectors of each VᵀV."""
        spectrum, rotations = target.new_ones(()), []
        for mode, factor in enumerate(factors):
            values, vectors = eigen(factor.mT @ factor)
            spectrum = spectrum * values.reshape(len(target), *[-1 if m == mode else 1 for m in range(len(factors))])
            rotations.append(vectors)
        rotated = _product(target, [(factor @ vectors).mT for factor, vectors in zip(factors, rotations, strict=True)])
        return _product(rotated / (2 * self.core_weight * _size(target) / mu + spectrum), rotations)


@register("lrtc_tv2")
class LRTCTV2(Model):
    """Anisotropic total variation, with low-rank square factors around a small core.

    Args:
        tv_weight: λ₁, on the ordered modes.
        core_weight: λ₂. Below 256 × 256 × 3 entries it is lowered in proportion, and the first μ is raised.
        rank_weights: α, one a mode; by default equal, summing to 1.
        penalty, growth: The first μ, and its factor for each iteration; the authors have 1.1.
        svt: The ``method`` of :func:`torchtc.functional.svt`.
        **options: Those of :class:`Model`, except noise and learning.
    """

    stopping = (300, 1e-2)
    unusable = NOISE + LEARNING

    @typed
    def __init__(
        self,
        *,
        tv_weight: float = 0.5,
        core_weight: float = 1000.0,
        rank_weights: Sequence[float] | None = None,
        penalty: float = 0.01,
        growth: float = 1.2,
        svt: str = "auto",
        **options: Any,
    ):
        super().__init__(**options)
        self.solver = _Solver(tv_weight, core_weight, rank_weights, penalty, growth, svt, **self.loop)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        # The square factors become nearly singular, and in float32 the late iterations drift.
        return in_double_precision(self.solver.solve_observation, data, request)
