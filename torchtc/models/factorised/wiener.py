"""Multiway Wiener filtering (Muti and Bourennane, 2005), repeated with the observed entries put back.

Each step multiplies every mode by G (G + λI)⁻¹, where G is the covariance of its fibres. The level λ falls until it
meets the misfit. Where the singular values decay steadily, as in a smooth field, this needs no rank and loses none.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.functional.batch import broadcastable, inner
from torchtc.functional.devices import portable
from torchtc.functional.unfolding import mode_product, unfold
from torchtc.models.base import LEARNING, NOISE, Model
from torchtc.models.registry import register
from torchtc.solvers.base import Solver
from torchtc.solvers.state import Point, relative

# The level starts at this share of the variance, and falls by this factor in a step.
_FIRST, _FALL = 0.1, 0.8
# It ends at this multiple of the misfit's mean square over all entries. Any lower, and the noise would be fitted.
_OF_MISFIT = 1.5
_MOMENTUM = 0.75
# By then the level is near the rounding of float32, and with any lower one the fills would drift.
_STEPS = 88
# A covariance in double precision resolves this share of its trace.
_RESOLVED = 1e-14


class State(NamedTuple):
    """``point`` is x and its last value. ``level`` is λ, and ``misfit`` the mean square on the observed entries."""

    point: Point
    level: Tensor
    misfit: Tensor
    done: bool = False


def _gain(fibres: Tensor, level: Tensor) -> Tensor:
    wide = fibres.double()
    covariance = wide @ wide.mT / wide.shape[2]
    ridge = level[:, None, None] + _RESOLVED * covariance.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] + 1e-30
    eye = torch.eye(wide.shape[1], dtype=wide.dtype, device=wide.device)
    return torch.linalg.solve_ex(covariance + ridge * eye, covariance).result.to(fibres.dtype)


def _last_level(misfit: Tensor, data: Observation) -> Tensor:
    return _OF_MISFIT * misfit * data.observed / data.values[0].numel()


class _Solver(Solver):
    fixed_point = False
    check_every = 4

    def init(self, data: Observation, start: Tensor) -> State:
        variance = data.deviation() ** 2
        return State((start, start), _FIRST * variance, variance)

    def step(self, state: State, data: Observation, k: int) -> State:
        x, last = state.point
        mean = broadcastable(data.mean(), x)
        fit = ahead = torch.lerp(last, x, 1 + _MOMENTUM) - mean
        for mode in data.layout.long:
            fit = mode_product(fit, portable(_gain, unfold(ahead, mode), state.level), mode)
        fit = fit + mean
        misfit = inner(*[data.misfit(fit)] * 2) / data.observed
        level = _last_level(misfit, data).clamp(_FALL * state.level, state.level)
        return State((data.impose(fit), x), level, misfit, k + 1 >= _STEPS)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The step against the misfit; at least 1 while the level falls, and 0 after the last step."""
        change = new.point[0] - old.point[0]
        residual = relative(inner(change, change) / change[0].numel(), new.misfit)
        return residual.maximum((new.level > 2 * _last_level(new.misfit, data)).to(residual.dtype)) * (not new.done)


@register("_multiway_wiener")
class MultiwayWiener(Model):
    """A member of ``auto`` for tensors and volumes with short sides."""

    stopping = (_STEPS, 1e-2)
    unusable = (*NOISE, *LEARNING)

    def __init__(self, **options: Any):
        super().__init__(**options)
        self.solver = _Solver(**self.loop)
