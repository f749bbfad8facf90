"""Smooth PARAFAC completion (Yokota, Zhao and Cichocki, 2016).

    minimise ½‖X − Σ_r g_r u_r¹ ∘ … ∘ u_rᴺ‖² + Σ_r g_r²/2 Σ_n ρ_n ‖∇u_rⁿ‖_p^p   with X = T on the observed entries

The u are unit vectors, and components are added until the fit reaches a given SDR. The authors update one
component at a time. Here all components of a mode are updated together, by a few conjugate gradient steps, with
the absolute values of p = 1 replaced by their quadratic majoriser.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.functional.batch import draw, inner, root
from torchtc.functional.differences import forward_difference, forward_difference_adjoint, padded
from torchtc.functional.linear import conjugate_gradient
from torchtc.functional.subspace import ridge_inverse
from torchtc.models.base import LEARNING, Model
from torchtc.models.factorised.polyadic import assemble, contract
from torchtc.models.factorised.rank_growth import momentum_for
from torchtc.models.preparation.noise import deviation_of
from torchtc.models.registry import register
from torchtc.signatures import typed
from torchtc.solvers import Solver
from torchtc.solvers.state import Point

_STAGE = 8
_GROWTH = 1.3
_CG_STEPS = 3


class _State(NamedTuple):
    """``point`` is X and its last value. ``alive`` marks the components that each sample has."""

    point: Point
    fit: Tensor
    units: Point
    gains: Tensor
    alive: Tensor
    done: Tensor


class _Solver(Solver):
    fixed_point = False
    check_every = _STAGE

    def __init__(self, power: int, noise: str | None, smoothness: Any, sdr: float, max_rank: int, **options: Any):
        super().__init__(**options)
        self.power, self.noise = power, noise
        many = isinstance(smoothness, Sequence)
        self.smoothness = (
            [checks.number("smoothness", s) for s in smoothness] if many else checks.number("smoothness", smoothness)
        )
        self.sdr = checks.number("sdr", sdr)
        self.max_rank = checks.integer("max_rank", max_rank)

    def init(self, data: Observation, start: Tensor) -> _State:
        units = tuple(start.new_zeros(len(start), size, 0) for size in data.layout.shape)
        none = start.new_zeros(len(start), 1, 0)
        return _State((start, start), start, units, none, none, data.observed < 0)

    def step(self, state: _State, data: Observation, k: int) -> _State:
        if k % _STAGE == 0:
            state = self._grown(state, data.layout, k)
        x = torch.lerp(state.point[1], state.point[0], momentum_for(data))
        rho = self._rho(data.layout)
        units, gains = list(state.units), state.gains
        for mode in range(len(units)):
            scaled = self._solve_mode(x, units, gains, rho, mode) * state.alive
            gains = root((scaled * scaled).sum(1, keepdim=True))
            # A component with nothing to fit keeps its direction.
            units[mode] = (scaled + 1e-6 * units[mode]) / (gains + 1e-6)
        fit = assemble([units[0] * gains, *units[1:]])
        with torch.no_grad():
            misfit = data.misfit(fit)
            target = inner(data.values, data.values) * 10 ** (-self.sdr / 10)
            target = target.maximum(0.9 * data.observed * deviation_of(data, self.noise) ** 2)
            last = k % _STAGE == _STAGE - 1
            done = state.done | (
                last
                & ((inner(misfit * data.reliability, misfit) <= target) | (gains.shape[2] == self._top(data.layout)))
            )
        filled = data.impose(fit) if data.precision is None else data.weighed().pulled(fit)
        return _State((filled, state.point[0]), fit, tuple(units), gains, state.alive, done)

    def residual(self, old: _State, new: _State, data: Observation) -> Tensor:
        """The change in X; at least 1 while components are still being added."""
        residual = super().residual(old, new, data)
        return torch.where(new.done, residual, residual.clamp_min(1))

    def estimate(self, state: _State, data: Observation) -> Tensor:
        return state.point[0] if data.sigma is None else state.fit

    def _details(self, state: _State) -> dict[str, Tensor]:
        return {"rank": state.alive.sum((1, 2)).long()}

    def _rho(self, layout: Layout) -> list[float]:
        rho = layout.one_a_mode("smoothness", self.smoothness)
        return rho if isinstance(self.smoothness, list) else [r * (mode in layout.smooth) for mode, r in enumerate(rho)]

    def _top(self, layout: Layout) -> int:
        return min(self.max_rank, math.prod(layout.shape) // max(layout.shape))

    def _grown(self, state: _State, layout: Layout, k: int) -> _State:
        rank = state.gains.shape[2]
        extra = min(self._top(layout), max(rank + 1, round(rank * _GROWTH))) - rank
        units = []
        for mode, (old, rho) in enumerate(zip(state.units, self._rho(layout), strict=True)):
            fresh = draw((1, old.shape[1], extra), old, seed=k * len(layout.shape) + mode, normal=True)
            fresh = fresh.cumsum(1) if rho else fresh  # a random walk is a smooth start
            units.append(torch.cat([old, (fresh / fresh.norm(dim=1, keepdim=True)).expand(len(old), -1, -1)], 2))
        wanted = (~state.done).to(state.alive.dtype)[:, None, None].expand(-1, 1, extra)
        alive = torch.cat([state.alive, wanted], 2)
        return state._replace(
            units=tuple(u * alive for u in units), gains=padded(state.gains, 2, 0, extra), alive=alive
        )

    def _solve_mode(self, x: Tensor, units: list[Tensor], gains: Tensor, rho: list[float], mode: int) -> Tensor:
        """The best g_r u_rⁿ for all r, with the other modes held."""
        gram, ridge = x.new_ones(()), torch.full_like(gains, 1e-4)
        for other, unit in enumerate(units):
            if other != mode:
                gram = gram * (unit.mT @ unit)
                ridge = ridge + rho[other] * unit.diff(dim=1).abs().pow(self.power).sum(1, keepdim=True)
        gram = gram.expand(len(x), gains.shape[2], gains.shape[2])
        steps = forward_difference(units[mode], 1)
        stiffness = rho[mode] / (2 * (steps.abs() + 1e-3)) if self.power == 1 else rho[mode]
        inverse = ridge_inverse(gram, ridge[:, 0] + (0.1 if rho[mode] else 0.0))

        def apply(v: Tensor) -> Tensor:
            return v @ gram + v * ridge + forward_difference_adjoint(stiffness * forward_difference(v, 1), 1)

        start = units[mode] * gains
        return conjugate_gradient(
            apply, start, contract(x, units, mode) - apply(start), _CG_STEPS, lambda r: r @ inverse
        )


class _SPC(Model):
    stopping = (1000, 5e-3)
    unusable = LEARNING
    power: ClassVar[int]
    default_smoothness: ClassVar[float]

    @typed
    def __init__(
        self,
        *,
        smoothness: float | Sequence[float] | None = None,
        sdr: float = 25.0,
        max_rank: int = 400,
        **options: Any,
    ):
        super().__init__(**options)
        smoothness = self.default_smoothness if smoothness is None else smoothness
        self.solver = _Solver(self.power, self.noise, smoothness, sdr, max_rank, **self.loop)


@register("spc_tv")
class SPCTV(_SPC):
    """Smooth PARAFAC with total variation, p = 1, and ρ = 0.01 by default. Options as for :class:`SPCQV`."""

    power, default_smoothness = 1, 0.01


@register("spc_qv")
class SPCQV(_SPC):
    """Smooth PARAFAC with quadratic variation, p = 2, and ρ = 0.5 by default.

    Args:
        smoothness: ρ, one a mode, or one number for the ordered modes.
        sdr: The fit to the observed entries, in dB, at which no more components are added.
        max_rank: The most components.
        **options: Those of :class:`Model`, except learning. With ``noise`` the result is the fit itself, and
            components also stop being added once the misfit is down to the noise.
    """

    power, default_smoothness = 2, 0.5
