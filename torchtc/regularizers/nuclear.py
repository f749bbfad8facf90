"""Nuclear norms of unfoldings: Σ_n λ_n ‖X_(n)‖_*."""

import math
from collections.abc import Sequence
from functools import partial

from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.linear_operator import IDENTITY
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, layout_of, svt_for
from torchtc.core.weights import sample_values
from torchtc.functional.batch import Scalar
from torchtc.functional.thresholding import shrink, singular_values, svt_option
from torchtc.functional.unfolding import dimension, fold, unfold
from torchtc.regularizers.base import Composite, ModeWeights, Regularizer
from torchtc.signatures import in_working_dtype, term_value, typed


class NuclearNorm(Regularizer):
    """Nuclear norm of one unfolding, ``weight * sum(svdvals(unfold(x, mode)))``.

    ``svt`` is the ``method`` of :func:`torchtc.functional.svt` by which its prox is computed.

    Example:
        >>> NuclearNorm().prox(3 * torch.eye(2)[None], step=1.0)[0].diagonal().round(decimals=4)
        tensor([2., 2.])
    """

    @typed
    def __init__(self, weight: Scalar = 1.0, mode: int = 0, *, svt: str = "auto"):
        super().__init__(weight)
        self.mode, self.svt = mode, svt_option(svt)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return self.weight_for(x) * singular_values(unfold(x, self.mode)).sum(1)

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return shrink_mode(self.mode, svt_for(self.svt, data), self.weight_for(x), x, step)

    def _slope(self, data: Observation) -> Scalar:
        return self.weight_for(data.values) * _slope(data.layout, dimension(self.mode, data.values.ndim) - 1)


class SumNuclearNorm(Composite):
    """``weight * sum(mode_weights[n] * nuclear norm of unfolding modes[n])``.

    By default every mode longer than 1 counts, with equal weights that sum to 1. ``svt`` is as for ``NuclearNorm``.
    """

    @typed
    def __init__(
        self,
        weight: Scalar = 1.0,
        modes: Sequence[int] | None = None,
        mode_weights: ModeWeights = None,
        *,
        svt: str = "auto",
    ):
        super().__init__(weight, modes, mode_weights)
        self.svt = svt_option(svt)

    def unfoldings(self, layout: Layout) -> list[tuple[int, Scalar]]:
        return self._weighted_modes(layout, layout.long, share=True)

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        norms = (w * singular_values(unfold(x, mode)).sum(1) for mode, w in self.unfoldings(layout_of(x, data)))
        return self.weight_for(x) * sum(norms, x.real.new_zeros(len(x)))

    def splits(self, data: Observation) -> list[Split]:
        weight, layout, splits = self.weight_for(data.values), data.layout, []
        unfoldings = self.unfoldings(layout)
        for (mode, w), factor in zip(unfoldings, _if_merged(unfoldings, layout), strict=True):
            prox = partial(shrink_mode, mode, svt_for(self.svt, data), weight * w)
            splits.append(Split(IDENTITY, prox, weight * w * _slope(layout, mode), homogeneous=True, if_merged=factor))
        return splits


def _if_merged(unfoldings: list[tuple[int, Scalar]], layout: Layout) -> list[float]:
    """The two unfoldings of a matrix, such as a grey picture, are transposes and have the same nuclear norm."""
    weights = [w for _, w in unfoldings if not isinstance(w, Tensor)]
    if len(weights) == 2 and sorted([mode for mode, _ in unfoldings]) == list(layout.long):
        return [sum(weights) / weights[0], 0.0]
    return [1.0] * len(unfoldings)


def shrink_mode(mode: int, method: str, weight: Scalar, x: Tensor, step: Scalar) -> Tensor:
    """SVT of one unfolding, by ``step * weight``."""
    threshold = sample_values(step, x) * sample_values(weight, x)
    return fold(shrink(unfold(x, mode), threshold, method), mode, x.shape).contiguous()


def _slope(layout: Layout, mode: int) -> float:
    """A subgradient U Vᵀ of an m × n matrix has entries of about 1/sqrt(max(m, n))."""
    return float(max(layout.shape[mode], math.prod(layout.shape) // layout.shape[mode]) ** -0.5)
