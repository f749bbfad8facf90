"""``nonlocal``: reweighted least squares for Σ_g log det(C_g + ε²I), with C_g the covariance of similar patches.

One iteration, a round, matches the groups, sets W_g = (C_g + ε²I)⁻¹, and takes a few conjugate gradient steps on
Σ_g Σ_p (p − mean_g)ᵀ W_g (p − mean_g). ε starts near the error of the first estimate and falls from round to round.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.gaps import kinds_of_gap
from torchtc.core.holdout import Holdout
from torchtc.core.layout import Layout, Spacing, parse_spacing
from torchtc.core.noise import deviation_of, typical_step
from torchtc.core.observation import Observation
from torchtc.core.solution import Solution
from torchtc.functional.batch import broadcastable, inner
from torchtc.functional.kernels import compiled
from torchtc.functional.linear import conjugate_gradient
from torchtc.functional.patch_groups import penalty
from torchtc.functional.patches import Patches
from torchtc.functional.threads import threads_for
from torchtc.models.base import LEARNING, Model
from torchtc.models.registry import register
from torchtc.models.smooth.smooth import Smooth
from torchtc.solvers.base import Solver
from torchtc.solvers.completer import rearranged
from torchtc.solvers.loop import Request
from torchtc.solvers.state import Point, relative

# A covariance of denoised patches is too small, which this extra weight on noisy data makes up for.
_TRUST = 3.0
# Where groups lie on the gaps, their own patches cover those, and the further members only blur them.
_UPDATED_ON_GAPS = 6
# The covariances take at least so many multiplications for each entry.
_WORK_AN_ENTRY = 500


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


class Geometry(NamedTuple):
    """Per mode: the patch's size, the grid's step and the search's reach. Then the patches of a group that
    give its covariance, and how many of the nearest of them are updated."""

    size: tuple[int, ...]
    steps: tuple[int, ...]
    reach: tuple[int, ...]
    members: int
    updated: int

    @staticmethod
    def of(layout: Layout, size: Sequence[int] | None, members: int | None, pace: Pace) -> Geometry:
        """Patches of 40 to 130 entries, on a grid that covers each entry up to about 16 times."""
        size = _default_size(layout) if size is None else layout.one_a_mode("patch_size", size)
        size = tuple([min(side, n) for side, n in zip(size, layout.shape, strict=True)])
        searched = [side < n for side, n in zip(size, layout.shape, strict=True)]
        stride = pace.stride
        step, reach = {1: (6, 200), 2: (stride, pace.reach), 3: (stride, 5)}.get(sum(searched), (4, 2))
        steps = tuple([max(3 * side // 4, min(step, 2 * side)) if side > 1 else 1 for side in size])
        cell = math.prod([step if moves else n for step, moves, n in zip(steps, searched, layout.shape, strict=True)])
        members = members or min(pace.members, max(40, 2 * math.prod(size)))
        updated = min(members, max(4, round(16 * cell / math.prod(size) * min(1, 7 / stride))))
        updated = min(updated, _UPDATED_ON_GAPS) if pace.on_gaps else updated
        return Geometry(size, steps, tuple([reach * moves for moves in searched]), members, updated)


def _default_size(layout: Layout) -> list[int]:
    colours = math.prod([layout.shape[mode] for mode in layout.colour])
    size = [n if mode in layout.colour and colours <= 4 else 1 for mode, n in enumerate(layout.shape)]
    spectrum = [mode for mode in layout.modes("S") if len(layout.smooth) > 1]
    spatial = [mode for mode in layout.smooth if mode not in spectrum]
    sides = {1: [12], 2: [5, 5] if colours > 1 else [6, 6], 3: [4, 4, 2] if colours > 1 else [5, 5, 4]}
    # Time comes last, and gets the short side.
    spatial = sorted(spatial, key=lambda mode: layout.letters[mode] == "T")
    for mode, side in zip(spatial, sides.get(len(spatial), [3, 3, 3] + [2] * len(spatial)), strict=False):
        size[mode] = min(2 if spectrum else side, -(-layout.shape[mode] // 2))
    for mode in spectrum:
        size[mode] = 32 // colours
    return size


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
        self.patch_size = patch_size
        self.group_size = None if group_size is None else checks.integer("group_size", group_size, 2)

    def init(self, data: Observation, start: Tensor) -> State:
        assert data.error is not None
        start = data.impose(start) if data.sigma is None else start
        return State((start, start), data.error, False)

    def solve_observation(self, data: Observation, request: Request) -> Solution:
        by_kernels = compiled("groups", _WORK_AN_ENTRY * data.values.numel(), data.values)
        # After each of their operations, PyTorch's threads would spin on the cores that the kernels need.
        with threads_for(data.values, cost=0) if by_kernels else nullcontext():
            # With colour and spectrum last, patches are copied in long runs, and CHW gives the result of HWC.
            return rearranged(super().solve_observation, data, request, data.layout.channels_last)

    def step(self, state: State, data: Observation, k: int) -> State:
        x, last = state.point
        moved = torch.lerp(last, x, 1 + self.pace.momentum) if k > 1 else x
        geometry = Geometry.of(data.layout, self.patch_size, self.group_size, self.pace)
        patches = Patches.of(x, geometry.size)
        with torch.no_grad():
            # The golden ratio gives each round a grid unlike the earlier ones.
            groups = patches.match(
                moved.detach(),
                geometry.steps,
                geometry.reach,
                geometry.members,
                (0.5 + 0.618 * k) % 1,
                ~data.mask if self.pace.on_gaps else None,
            )
        progress = min(1.0, k / max(1, min(self.rounds, self.max_iter) - 1))
        share = self.pace.first * (self.pace.last / self.pace.first) ** progress
        step = self._descent(moved, data, patches, groups, geometry.updated, state.error, share)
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
        gradient, diagonal, cover, prior, spread = penalty(x, patches, groups, updated, error, share, known)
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
        self.patch_size = None if patch_size is None else [checks.integer("patch_size", side) for side in patch_size]
        self.first = Smooth(
            noise=self.noise, **({"tol": 3e-3} if self.tol else {"tol": 0, "max_iter": min(40, 4 * self.max_iter)})
        )
        self.solver = PatchGroups(self.noise, rounds, self.patch_size, group_size, **self.loop)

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
