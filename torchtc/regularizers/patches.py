"""Low rank of groups of similar patches: Σ_g log det(I + C_g/ε²), where C_g is the covariance of a group."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtc import checks
from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, guessed_layout
from torchtc.functional.batch import Scalar, tiny
from torchtc.functional.multilevel import coarse_to_fine
from torchtc.functional.patch_groups import Ridge, log_determinants, penalty, threads_beside_kernels
from torchtc.functional.patches import Patches
from torchtc.functional.precision import full_precision
from torchtc.functional.unfolding import reordered
from torchtc.regularizers.base import Regularizer
from torchtc.signatures import in_working_dtype, term_value, typed

# ε, for data in about [0, 1].
_FLOOR = 1e-3
# With this factor on the value, a step of σ² suits white noise of deviation σ.
_SCALE = 0.72
# The lengths of the steps of the prox. ε² is that times the threshold, so the first steps see a nearly convex problem.
_LENGTHS = (2.25, 0.78, 0.45, 0.3, 0.22)
# The step of the grid of groups, in a plane and otherwise; and the share of its patches that a group updates.
_IN_PLANE, _OTHERWISE, _UPDATED = 4, 7, 1 / 3
# How far members are sought in a plane.
_REACH = 18
# The typical entry of a gradient, for data in about [0, 1]. With it, ADMM starts by removing about 1% of the range.
_SLOPE = 500.0


class Geometry(NamedTuple):
    """Per mode: the patch's size, the grid's step and the search's reach. Then the patches of a group that
    give its covariance, and how many of the nearest of them are updated."""

    size: tuple[int, ...]
    steps: tuple[int, ...]
    reach: tuple[int, ...]
    members: int
    updated: int

    @staticmethod
    def of(
        layout: Layout, size: Sequence[int] | None, members: int | None, stride: int, reach: int = 12, most: int = 160
    ) -> Geometry:
        """Patches of 40 to 130 entries, on a grid that covers each entry up to about 16 times.

        ``reach`` is that in a plane, and ``most`` limits the default number of members.
        """
        size = _default_size(layout) if size is None else layout.one_a_mode("patch_size", size)
        size = tuple([min(side, n) for side, n in zip(size, layout.shape, strict=True)])
        searched = [side < n for side, n in zip(size, layout.shape, strict=True)]
        step, reach = {1: (6, 200), 2: (stride, reach), 3: (stride, 5)}.get(sum(searched), (4, 2))
        steps = tuple([max(3 * side // 4, min(step, 2 * side)) if side > 1 else 1 for side in size])
        cell = math.prod([step if moves else n for step, moves, n in zip(steps, searched, layout.shape, strict=True)])
        members = members or min(most, max(40, 2 * math.prod(size)))
        updated = min(members, max(4, round(16 * cell / math.prod(size) * min(1, 7 / stride))))
        return Geometry(size, steps, tuple([reach * moves for moves in searched]), members, updated)

    def groups(self, x: Tensor, turn: int, on: Tensor | None = None) -> tuple[Patches, Tensor]:
        """The patches of ``x``, and their groups."""
        # The golden ratio gives each turn a grid unlike the earlier ones.
        patches, shift = Patches.of(x, self.size), (0.5 + 0.618 * turn) % 1
        with torch.no_grad():
            return patches, patches.match(x.detach(), self.steps, self.reach, self.members, shift, on)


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


class PatchLowRank(Regularizer):
    """The prior of ``nonlocal``: similar patches lie near a plane of few dimensions. It is not convex.

    The value is the mean over the groups of log det(I + C_g/ε²), per entry of a patch, times 0.36 of the sample's
    entries. C_g is the covariance of a group, and ε = 0.001 suits data in about [0, 1].

    The prox takes five preconditioned steps on its problem while ε falls, and matches the patches anew for each. So it
    is a good minimiser, but not an exact one. With ``step * weight`` = σ², it removes white noise of deviation σ.
    Gradients hold the groups fixed. Outside a model, an axis of length 4 or less is colour.

    Args:
        weight: The weight of the term.
        patch_size: One length a mode; by default all colours, and 40 to 130 entries in all.
        group_size: The patches in a group; by default twice the entries of a patch, up to 160.

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> bool(PatchLowRank().prox(noisy, step=0.1**2).std() < 0.02)
        True
    """

    @typed
    def __init__(self, weight: Scalar = 1.0, patch_size: Sequence[int] | None = None, group_size: int | None = None):
        super().__init__(weight)
        self.patch_size, self.group_size = group_options(patch_size, group_size)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        if len(x) == 0:
            return x.real.new_zeros(0)
        with full_precision(x):
            values, geometry, _ = self._arranged(x, data)
            patches, groups = geometry.groups(values, 0)
            mean = log_determinants(values, patches, groups, _FLOOR**2).unflatten(0, (len(x), -1)).mean(1)
        return self.weight_for(x) * mean * (_SCALE / 2 * values[0].numel() / len(patches.offsets))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        if len(x) == 0:
            return x.clone()
        target, geometry, restore = self._arranged(x, data)
        threshold = target.new_ones(len(x)) * self.threshold(step, x) * _SCALE + tiny(target) ** 0.5
        return restore(patch_prox(target, geometry, threshold))

    def splits(self, data: Observation) -> list[Split]:
        return [
            split._replace(prox=lambda x, step, *_, prox=split.prox: prox(x, step), is_stand_in=True)
            for split in super().splits(data)
        ]

    def _arranged(self, x: Tensor, data: Observation | None) -> tuple[Tensor, Geometry, Callable[[Tensor], Tensor]]:
        """``x`` with its colours last, its geometry, and the way back."""
        values, layout, size, restore = colours_last(x, guessed_layout(x, data), self.patch_size)
        geometry = Geometry.of(
            layout, size, self.group_size, _IN_PLANE if len(layout.smooth) < 3 else _OTHERWISE, _REACH
        )
        return values, geometry._replace(updated=math.ceil(_UPDATED * geometry.members)), restore

    def _first_fill(self, data: Observation) -> Tensor:
        """Gaps that hold the mean would pass for a texture."""
        dims = [mode + 1 for mode in guessed_layout(data.values, data).smooth]
        return data.filled() if data.values.is_complex() else coarse_to_fine(data.filled(), data.weight, dims)

    def _slope(self, data: Observation) -> Scalar:
        return _SLOPE * self.weight_for(data.values)


def patch_prox(target: Tensor, geometry: Geometry, threshold: Tensor) -> Tensor:
    """The prox of the log determinants at a contiguous batch, with a ``threshold`` for each sample."""
    estimate, ridge = target, Ridge(1.0, of_variance=0.0, of_error=1.0)
    with full_precision(target), threads_beside_kernels(target):
        for turn, length in enumerate(_LENGTHS):
            patches, groups = geometry.groups(estimate, turn)
            found = penalty(estimate, patches, groups, geometry.updated, (length * threshold).sqrt(), ridge)
            assert found.cover is not None
            # Each patch moves towards the target and is then filtered, and each entry gets the mean of its patches.
            pull = length * (target - estimate)
            removed = found.gradient + found.apply(pull) if turn else found.gradient
            estimate = estimate + pull - removed / found.cover.clamp_min(1)
    return estimate


def colours_last(
    x: Tensor, layout: Layout, size: Sequence[int] | None
) -> tuple[Tensor, Layout, Sequence[int] | None, Callable[[Tensor], Tensor]]:
    """``x`` with its colours last, its layout and a patch's size, and the way back. Complex parts are two colours."""
    order = layout.channels_last
    values, layout = reordered(x, order), layout.permuted(order)
    if x.is_complex():
        size = size and [*layout.one_a_mode("patch_size", size), 2]
        values, layout = torch.view_as_real(values.resolve_conj()), Layout(layout.letters + "C", (*layout.shape, 2))

    def restore(result: Tensor) -> Tensor:
        return reordered(torch.view_as_complex(result) if x.is_complex() else result, order, back=True)

    return values, layout, size, restore


def group_options(patch_size: Sequence[int] | None, group_size: int | None) -> tuple[list[int] | None, int | None]:
    """Check these two options."""
    sides = None if patch_size is None else [checks.integer("patch_size", side) for side in patch_size]
    return sides, None if group_size is None else checks.integer("group_size", group_size, 2)
