"""``nonlocal`` through an operator: filter each group of similar patches, and then take the data step.

A group's filter is C_g (C_g + ε²I)⁻¹. Reweighted least squares, which fills gaps faster, would fit C_g to the
operator's artefacts and keep them. Here ε falls slowly, and momentum carries the estimate along.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.terms import Exact
from torchtc.functional.patch_groups import Ridge, penalty, threads_beside_kernels
from torchtc.models.preparation.noise import deviation_of
from torchtc.regularizers import SquaredError
from torchtc.regularizers.patches import Geometry, colours_last
from torchtc.solvers.base import Factors, Solver, mirrored_below
from torchtc.solvers.data_step import fidelity_split
from torchtc.solvers.problem import Summand
from torchtc.solvers.request import Request
from torchtc.solvers.state import Point
from torchtc.solvers.warm_prox import WarmProx

# ε in the first and the last round, as shares of the unknown's range. It ends no lower than the noise.
_FIRST_RIDGE, _LAST_RIDGE = 0.15, 0.02
_MOMENTUM, _MOST_MOMENTUM = 0.8, 0.95
# The weight of noisy data is this times (ε/σ)².
_TRUST = 0.8
# The steps of a data step that has no closed form.
_DATA_STEPS = 20
# A patch of a video lies in one frame, and its group follows the motion through so many frames on either side.
_FRAMES_IN_REACH = 3
_MEMBERS, _UPDATED, _STRIDE, _REACH = 32, 0.4, 5, 8


class Problem(NamedTuple):
    """The summand of the data step, the layout of the unknown, and the deviation of any noise."""

    fidelity: Summand
    layout: Layout
    noise: Tensor | None


class State(NamedTuple):
    """``point`` is x, its last value, and the memory of the data step."""

    point: Point
    done: bool = False


class FilteredGroups(Solver):
    """A schedule of ``max_iter`` rounds. It shares the learned factors of the solver for gaps."""

    fixed_point = False

    def __init__(
        self,
        noise: str | None,
        patch_size: Sequence[int] | None,
        group_size: int | None,
        factors: tuple[Factors, Factors],
        **options: Any,
    ):
        super().__init__(**options)
        self.noise, self.patch_size, self.group_size = noise, patch_size, group_size
        self.steps, self.weights = factors

    def bind(self, data: Observation, request: Request) -> tuple[Problem, Tensor]:
        operator, noise = request.operator, None if self.noise is None else deviation_of(data, self.noise)
        fidelity = Summand(fidelity_split(Exact() if noise is None else SquaredError(), data.weighed(), operator), 0)
        assert request.start is not None
        return Problem(fidelity, request.unknown_layout or data.layout, noise), request.start

    def init(self, problem: Problem, start: Tensor) -> State:
        return State((start, start, *WarmProx.of([problem.fidelity]).first_memory(start)))

    def step(self, state: State, problem: Problem, k: int) -> State:
        x, last, *memory = state.point
        on_ridge, on_momentum = self.steps.at(k, x)
        final = x.real.new_full((x.shape[0],), _LAST_RIDGE)
        final = final if problem.noise is None else final.maximum(problem.noise)
        ridge = final * (_FIRST_RIDGE / final).clamp_min(1) ** (1 - (k + 1) / self.max_iter) * on_ridge
        moved = x + (x - last) * mirrored_below(_MOMENTUM * on_momentum, _MOST_MOMENTUM) if k > 1 else x
        fidelity = problem.fidelity
        if problem.noise is not None:
            fidelity = fidelity.times(_TRUST * self.weights.at(k, x)[0] * ridge**2 / (problem.noise**2 + 1e-10))
        new, kept = WarmProx.of([fidelity]).apply(
            self._filtered(moved, problem.layout, ridge, k), tuple(memory), _DATA_STEPS
        )
        return State((new, x, *kept), k + 1 == self.max_iter)

    def _filtered(self, x: Tensor, layout: Layout, ridge: Tensor, k: int) -> Tensor:
        """Each entry gets the mean of its filtered patches."""
        values, layout, size, restore = colours_last(x, layout, self.patch_size)
        geometry = self._geometry(layout, size)
        with threads_beside_kernels(values):
            patches, groups = geometry.groups(values, k)
            found = penalty(values, patches, groups, geometry.updated, ridge, Ridge(1.0, of_variance=0.0, of_error=1.0))
        assert found.cover is not None
        return restore(values - found.gradient / found.cover.clamp_min(1))

    def _geometry(self, layout: Layout, size: Sequence[int] | None) -> Geometry:
        frames = layout.modes("T") if len(layout.smooth) > 2 else ()
        if len(layout.smooth) - len(frames) == 2 and size is None:
            side = 6 if layout.colour else 8
            layout = layout._replace(origin=None)
            size = [
                side if m in layout.smooth and m not in frames else n if m in layout.colour and n <= 4 else 1
                for m, n in enumerate(layout.shape)
            ]
        geometry = Geometry.of(layout, size, self.group_size or _MEMBERS, _STRIDE, _REACH)
        if frames:
            searched = [bool(reach) for reach in geometry.reach]
            reach = [moves * (_FRAMES_IN_REACH if m in frames else _REACH) for m, moves in enumerate(searched)]
            geometry = geometry._replace(reach=tuple(reach))
        return geometry._replace(updated=max(2, round(_UPDATED * geometry.members)))

    def residual(self, old: State, new: State, problem: Problem) -> Tensor:
        """Nothing is left to do after the last round, and everything before it."""
        return new.point[0].real.new_full((new.point[0].shape[0],), 0 if new.done else torch.inf)
