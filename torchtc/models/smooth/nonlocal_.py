"""``nonlocal``: reweighted least squares for Σ_g log det(C_g + ε²I), with C_g the covariance of similar patches.

One iteration, a round, matches the groups, sets W_g = (C_g + ε²I)⁻¹, and takes a few conjugate gradient steps on
Σ_g Σ_p (p − mean_g)ᵀ W_g (p − mean_g). ε starts near the error of the first estimate and falls from round to round.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.gaps import kinds_of_gap
from torchtc.core.holdout import Holdout
from torchtc.core.layout import Spacing, parse_spacing
from torchtc.core.noise import deviation_of, typical_step
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import broadcastable, inner
from torchtc.functional.linear import conjugate_gradient
from torchtc.functional.patch_groups import Ridge, penalty, threads_beside_kernels
from torchtc.functional.patches import Patches
from torchtc.models.base import LEARNING, Model
from torchtc.models.registry import register
from torchtc.models.smooth.smooth import Smooth
from torchtc.regularizers.patches import Geometry, group_options
from torchtc.solvers.base import Solver
from torchtc.solvers.completer import rearranged
from torchtc.solvers.loop import Request
from torchtc.solvers.state import Point, relative

# A covariance of denoised patches is too small, which this extra weight on noisy data makes up for.
_TRUST = 3.0
# Where groups lie on the gaps, their own patches cover those, and the further members only blur them.
_UPDATED_ON_GAPS = 6


class Pace(NamedTuple):
    """How the rounds go.

    Attributes:
        first, last: ε in the first and the last round, as a share of the first estimate's error.
        steps: Those of conjugate gradients in each round.
        stride, reach: The step of the grid of groups, and how far from it their members are sought in a plane.
        on_gaps: Form a group only where the grid's patch touches a gap, so that the cost follows the missing area.
        members: The most in a group.
    """

    first: float = 0.45
    last: float = 0.12
    momentum: float = 0.5
    steps: int = 4
    stride: int = 7
    reach: int = 12
    on_gaps: bool = False
    members: int = 160


class State(NamedTuple):
    """``point`` is x and its last value; ``error`` is the root mean squared error of the first estimate."""

    point: Point
    error: Tensor
    finished: bool


class PatchGroups(Solver):
    """The solver of the ``nonlocal`` model. It takes the error of its start from ``data.error``."""

    fixed_point = False

    def __init__(
        self,
        noise: str | None = None,
        rounds: int = 8,
        patch_size: Sequence[int] | None = None,
        group_size: int | None = None,
        *,
        pace: Pace | None = None,
        **options: Any,
    ):
        super().__init__(**options)
        self.noise, self.pace = noise, pace or Pace()
        self.rounds = checks.integer("rounds", rounds)
        self.patch_size, self.group_size = group_options(patch_size, group_size)

    def init(self, data: Observation, start: Tensor) -> State:
        assert data.error is not None
        start = data.impose(start) if data.sigma is None else start
        return State((start, start), data.error, False)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        with threads_beside_kernels(data.values):
            # With colour and spectrum last, patches are copied in long runs, and CHW gives the result of HWC.
            return rearranged(super().solve_observation, data, request, data.layout.channels_last)

    def step(self, state: State, data: Observation, k: int) -> State:
        x, last = state.point
        moved = torch.lerp(last, x, 1 + self.pace.momentum) if k > 1 else x
        pace = self.pace
        geometry = Geometry.of(data.layout, self.patch_size, self.group_size, pace.stride, pace.reach, pace.members)
        patches, groups = geometry.groups(moved, k, ~data.mask if pace.on_gaps else None)
        updated = min(geometry.updated, _UPDATED_ON_GAPS) if pace.on_gaps else geometry.updated
        progress = min(1.0, k / max(1, min(self.rounds, self.max_iter) - 1))
        share = self.pace.first * (self.pace.last / self.pace.first) ** progress
        step = self._descent(moved, data, patches, groups, updated, state.error, share)
        return State((moved + step, x), state.error, k + 1 >= self.rounds)

    def residual(self, old: State, new: State, data: Observation) -> Tensor:
        """The round's step against the data's spread; at least 1 until ε has fallen all the way."""
        change = new.point[0] - old.point[0]
        residual = relative(inner(change, change), change[0].numel() * data.deviation() ** 2)
        return residual if new.finished else residual.clamp_min(1)

    def _descent(
        self, x: Tensor, data: Observation, patches: Patches, groups: Tensor, updated: int, error: Tensor, share: float
    ) -> Tensor:
        """The step that lowers the reweighted objective."""
        known = data.mask if data.sigma is None else None
        gradient, diagonal, cover, prior, spread = penalty(x, patches, groups, updated, error, Ridge(share**2), known)
        diagonal, residual, pull = diagonal + 1e-3, -gradient, None
        if cover is not None:
            # An entry counts as often in the data term as it does in the prior.
            trust = _TRUST * error**2 / (deviation_of(data, self.noise) ** 2 + 1e-4 * error**2)
            pull = broadcastable(trust, x) * cover * data.weight
            diagonal, residual = diagonal + pull, residual + pull * (data.values - x)

        def apply(v: Tensor) -> Tensor:
            return prior(v) if pull is None else torch.addcmul(prior(v), pull, v)

        return spread(conjugate_gradient(apply, residual * 0, residual, self.pace.steps, lambda r: r / diagonal))


@register("nonlocal")
class Nonlocal(Model):
    """Start from ``smooth``, and make each group of similar patches as close to low rank as the data allows.

    Laplace noise is treated as Gaussian noise of the same variance.

    Args:
        rounds: Over how many iterations ε falls; the run takes at least as many, if ``max_iter`` allows.
        patch_size: One length a mode; by default all colours, and 40 to 130 entries in all.
        group_size: The patches in a group; by default twice the entries of a patch, up to 160.
        spacing: As for :class:`Smooth`.
        **options: Those of :class:`Model`, except learning.
    """

    stopping = (30, 0.1)
    unusable = LEARNING
    shift = True
    footprint = 120
    sees_across_gaps = True  # its start does

    def __init__(
        self,
        *,
        rounds: int = 8,
        patch_size: Sequence[int] | None = None,
        group_size: int | None = None,
        spacing: Spacing = None,
        **options: Any,
    ):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        self.first = Smooth(
            noise=self.noise, **({"tol": 3e-3} if self.tol else {"tol": 0, "max_iter": min(40, 4 * self.max_iter)})
        )
        self.solver = PatchGroups(self.noise, rounds, patch_size, group_size, **self.loop)

    def bridged(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        holdout = Holdout.of(data, kinds_of_gap(data), (1000 / data.observed).clamp(0.005, 0.1))
        first = self.first.solve_observation(holdout.train, Request(settled=request.settled)).value
        start = first if request.start is None else request.start
        data = data._replace(error=holdout.error(first, self.noise))
        return self.solver.solve_observation(data, request._replace(start=start))


class NonlocalRounds(Model):
    """A fixed schedule of ``nonlocal``'s rounds, for a caller that has a start and knows its error.

    ``data.error`` is that error as a share of the typical step between neighbours, so that it carries over from a
    crop to the whole, and from one sample to another.
    """

    name = "nonlocal"
    unusable = LEARNING

    def __init__(self, *, rounds: int, pace: Sequence[Any], stride: int | None = None, **options: Any):
        super().__init__(**options)
        own = Pace(*pace)
        loop: dict[str, Any] = self.loop | {"max_iter": min(rounds, self.max_iter), "tol": 0}
        self.solver = PatchGroups(self.noise, rounds, pace=own._replace(stride=stride or own.stride), **loop)

    def bridged(self, data: Observation) -> Sequence[int]:
        return data.layout.long  # its start has filled them

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        assert data.error is not None
        solution = self.solver.solve_observation(
            data._replace(error=data.error * typical_step(data, self.noise)), request
        )
        # A schedule has no tolerance to fall short of.
        return replace(solution, converged=torch.ones_like(solution.converged))
