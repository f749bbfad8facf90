"""Low rank of groups of similar patches: minimise Σ_g log det(C_g + ε²I)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchtc import checks
from torchtc.gaps import kinds_of_gap
from torchtc.holdout import Holdout
from torchtc.layout import Spacing, parse_spacing
from torchtc.models.base import LEARNING, Model
from torchtc.models.registry import register
from torchtc.models.smooth import Smooth
from torchtc.observation import Observation
from torchtc.solvers.loop import Request
from torchtc.solvers.patch_groups import PatchGroups
from torchtc.solvers.solution import Solution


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

    def _run(self, data: Observation, request: Request) -> Solution:
        holdout = Holdout.of(data, kinds_of_gap(data), (1000 / data.observed).clamp(0.005, 0.1))
        first = self.first._run(holdout.train, Request(settled=request.settled)).value
        start = first if request.start is None else request.start
        data = data._replace(error=holdout.error(first, self.noise))
        return self.solver._solve(data, request._replace(start=start))
