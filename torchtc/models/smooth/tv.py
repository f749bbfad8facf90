"""Total variation alone. Its generalised form (Guo and Ma, 2015) is, in Yokota and Hontani's (11) and (12):

    minimise Σ_n w_n Σ_ij sqrt(Σ_θ τ_θ (∇_θ X_(n))_ij²),   θ = 0°, 45°, 90°, 135°

The columns of an unfolding run through the other modes with the first fastest and colour slowest.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtc import checks
from torchtc.core.layout import Layout, Spacing, parse_spacing
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, layout_of
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar, add, root, total
from torchtc.functional.projections import group_threshold
from torchtc.functional.unfolding import reordered
from torchtc.models.papers.lrtv import equal_smoothness
from torchtc.models.registry import register
from torchtc.models.variational import Variational, Weights
from torchtc.operators import LinearOperator
from torchtc.regularizers import TotalVariation
from torchtc.regularizers.base import Composite, weights_option
from torchtc.signatures import typed

# For each direction, how far the neighbour lies down and to the right.
_MOVES = ((1, 0), (1, 1), (0, 1), (-1, 1))


class _Directions(LinearOperator):
    """The four differences of one unfolding, ``(B, 4, rows, columns)``, zero where a neighbour is lacking."""

    def __init__(self, layout: Layout, mode: int, scales: Sequence[float]):
        super().__init__()
        self.order = [mode, *[other for other in reversed(layout.channels_last) if other != mode]]
        self.shape = [layout.shape[m] for m in self.order]
        self.scales = scales

    def forward(self, x: Tensor) -> Tensor:
        matrix = reordered(x, self.order).reshape(x.shape[0], self.shape[0], -1)
        parts = []
        for (down, right), scale in zip(_MOVES, self.scales, strict=True):
            step = _inside(matrix, -down, -right) - _inside(matrix, down, right)
            parts.append(pad(scale * step, _margins(down, right, 1)))
        return torch.stack(parts, 1)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = []
        for (down, right), scale, part in zip(_MOVES, self.scales, y.unbind(1), strict=True):
            step = scale * _inside(part, down, right)
            parts.append(pad(step, _margins(-down, -right, 1)) - pad(step, _margins(down, right, 1)))
        return reordered(add(parts).reshape(y.shape[0], *self.shape), self.order, back=True)

    def norm_bound(self) -> float:
        return float(2 * sum(scale**2 for scale in self.scales) ** 0.5)


def _margins(down: int, right: int, sign: int) -> list[int]:
    """The border, as ``pad`` wants it, of the entries whose neighbour in this direction is lacking."""
    return [sign * int(lacking) for lacking in (right < 0, right > 0, down < 0, down > 0)]


def _inside(matrix: Tensor, down: int, right: int) -> Tensor:
    """The entries that have a neighbour in this direction."""
    left, beyond, top, bottom = _margins(down, right, 1)
    return matrix[:, top : matrix.shape[1] - bottom, left : matrix.shape[2] - beyond]


class _Variation(Composite):
    def __init__(self, mode_weights: Any, direction_weights: Sequence[float]):
        super().__init__(mode_weights=mode_weights)
        self.scales = [weight**0.5 for weight in direction_weights]

    def _parts(self, layout: Layout) -> list[tuple[_Directions, Scalar]]:
        return [(_Directions(layout, mode, self.scales), w) for mode, w in self._weighted_modes(layout, layout.smooth)]

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        lengths = (w * total(root(operator(x).square().sum(1))) for operator, w in self._parts(layout_of(x, data)))
        return sum(lengths, x.new_zeros(len(x)))

    def splits(self, data: Observation) -> list[Split]:
        return [Split(operator, partial(_shrink, w), w, True) for operator, w in self._parts(data.layout)]


def _shrink(weight: Scalar, y: Tensor, step: Scalar) -> Tensor:
    return group_threshold(y, weight * sample_values(step, y), [1])


@register("gtv")
class GTV(Variational):
    """Total variation of each unfolding in four directions, by primal-dual splitting unless told otherwise.

    Args:
        tv_weights: w, one a mode; by default equal on the ordered modes.
        direction_weights: τ, for 0°, 45°, 90° and 135°; by default inversely as the squared length of the step.
        **options: Those of :class:`Variational`, except ``svt``.
    """

    stopping = (1000, 2.5e-2)
    unusable = ("svt",)
    default_steps: ClassVar[dict[str, Any]] = {"step_rule": "fixed", "primal_step": 0.02}
    shift = True

    @typed
    def __init__(
        self, *, tv_weights: Weights = None, direction_weights: Sequence[float] = (1, 0.5, 1, 0.5), **options: Any
    ):
        super().__init__(**options)
        if not hasattr(direction_weights, "__len__") or len(direction_weights) != len(_MOVES):
            raise checks.OptionError(f"direction_weights must be four numbers, not {direction_weights!r}.")
        directions = [checks.number("direction_weights", weight) for weight in direction_weights]
        self.minimise(_Variation(weights_option("tv_weights", tv_weights, equal_smoothness), directions))

    def interpolated_modes(self, data: Observation) -> Sequence[int]:
        return data.layout.smooth


@register("tv")
class TV(Variational):
    """Total variation along the ordered modes.

    Args:
        tv_weights: One weight a mode; by default equal on the ordered modes.
        isotropic: Penalise the length of each gradient, instead of each difference.
        spacing: The voxel size along each mode, or ``None`` for a mode without one. Weights go inversely as it.
        **options: Those of :class:`Variational`, except ``svt``.
    """

    shift = True
    unusable = ("svt",)

    @typed
    def __init__(self, *, tv_weights: Weights = None, isotropic: bool = True, spacing: Spacing = None, **options: Any):
        super().__init__(**options)
        self.spacing = parse_spacing(spacing)
        weights = weights_option("tv_weights", tv_weights, equal_smoothness)
        checks.choice("isotropic", isotropic, (True, False))
        if self.noise is None and self.loop.gradient == "implicit":
            # Between two readings along a border, any monotone fill has the least variation. Which of them comes out
            # depends on the path, and so does the gradient.
            self.loop = replace(self.loop, gradient="checkpoint", tied=True)
        self.minimise(TotalVariation(mode_weights=weights, isotropic=isotropic))
