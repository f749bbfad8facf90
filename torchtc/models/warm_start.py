"""ADMM for pictures and video, from an interpolation and with first penalties that suit it.

The start is then near the result, and the nearer the more neighbours of a gap are observed. A higher penalty means a
lower threshold, which disturbs such a start less. Together they about halve the iterations.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import Scalar, add, broadcastable, total
from torchtc.functional.multilevel import coarse_to_fine
from torchtc.models.preparation.noise import roughness
from torchtc.solvers.admm import ADMM, State
from torchtc.solvers.normal_equations import Basis
from torchtc.solvers.problem import Problem

# The best multiplier on the first penalties is about this many times the share of a gap's neighbours that is observed.
_GAIN = 4.5
# Under this side, the best multiplier falls with its square root.
_SMALL_SIDE = 64
# At equal residual, a run from this start is further from the optimum than one from the mean: by up to about this
# factor, and by about this power of the multiplier on its penalties. The stopping test makes up for both.
_CAUTION, _CAUTION_POWER = 1.4, 0.3


def _is_interpolated(data: Observation) -> bool:
    """Whether the data gets this start."""
    return data.layout.is_picture and not data.values.is_complex()


class WarmADMM(ADMM):
    """``limits`` are the least and the greatest multiplier on the first penalties."""

    def __init__(self, *terms: Any, limits: tuple[float, float], **options: Any):
        super().__init__(*terms, **options)
        self.limits = limits

    def first_estimate(self, data: Observation) -> Tensor:
        filled = super().first_estimate(data)
        if not _is_interpolated(data):
            return filled
        interpolated = coarse_to_fine(filled, data.weight, [mode + 1 for mode in data.layout.smooth])
        return data.pulled(torch.lerp(filled, interpolated, broadcastable(_promise(data), filled)))

    def precompute(self, problem: Problem) -> Any:
        interpolated = problem.operator is None and _is_interpolated(problem.data)
        return _Precomputed(*super().precompute(problem), _promise(problem.data) if interpolated else None)

    def first_penalty(self, problem: Problem) -> Scalar:
        promise = problem.precomputed.promise
        if promise is None:
            return self.penalty
        layout = problem.data.layout
        smallness = min(1, max(layout.shape[mode] for mode in layout.smooth) / _SMALL_SIDE) ** 0.5
        return self.penalty * (smallness * (_GAIN * _observed_beside_gaps(problem.data)).clamp(*self.limits)) ** promise

    def _scheduled(self, problem: Problem, k: int) -> Scalar | None:
        """A schedule serves the start from the mean, so it fades as the interpolation takes over."""
        factor, promise = super()._scheduled(problem, k), problem.precomputed.promise
        return factor if factor is None or promise is None else factor ** (1 - promise)

    def residual(self, old: State, new: State, problem: Problem) -> Tensor:
        residual, promise = super().residual(old, new, problem), problem.precomputed.promise
        return residual if promise is None else residual * (_CAUTION * self.limits[1] ** _CAUTION_POWER) ** promise


class _Precomputed(NamedTuple):
    """ADMM's linear system, and :func:`_promise` if the start is an interpolation."""

    by_prox: bool
    bases: tuple[Basis, ...] | None
    promise: Tensor | None


def _promise(data: Observation) -> Tensor:
    """1 for smooth data with scattered gaps. It falls to 0 where neighbours are unrelated, or the gaps are holes."""
    squares, pairs = map(add, zip(*[roughness(data, mode) for mode in data.layout.smooth], strict=True))
    correlation = 1 - squares / pairs.clamp_min(1) / (2 * data.deviation() ** 2)
    scattering = _observed_beside_gaps(data) / (data.observed / data.values[0].numel())
    return (3 * correlation - 0.5).clamp(0, 1) * (3 * scattering - 1.5).clamp(0, 1)


def _observed_beside_gaps(data: Observation) -> Tensor:
    """The share of the gaps' neighbours that is observed. For scattered gaps, that is the share of all entries."""
    changes = add(total(data.mask.diff(dim=mode + 1)) for mode in data.layout.smooth)
    neighbours = 2 * len(data.layout.smooth) * (data.values[0].numel() - data.observed)
    return changes / neighbours.clamp_min(1)
