"""Total variation: Σ sqrt(Σ_n w_n (∇_n x)²) if isotropic, Σ Σ_n w_n |∇_n x| if not."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, layout_of
from torchtc.core.weights import aligned_with, mean_weight, product
from torchtc.functional.batch import Scalar, root, squares, total
from torchtc.functional.projections import shrunk, shrunk_groups
from torchtc.operators import Gradient
from torchtc.regularizers.base import Composite, ModeWeights
from torchtc.signatures import term_value, typed


class TotalVariation(Composite):
    """Total variation by forward differences, equation (13) of Yokota and Hontani.

    Args:
        weight: The weight of the whole term. A map weighs the differences from each entry to its next neighbours.
        modes: The modes to take differences along; by default all, or in a model the ordered ones.
        mode_weights: w, one for each of ``modes``, or for each mode if ``modes`` is left out; 1 by default.
        isotropic: Take the Euclidean length of each gradient, instead of the sum of its absolute values.

    Example:
        >>> TotalVariation()(torch.tensor([[0.0, 2.0, 1.0]]))
        tensor([3.])
    """

    @typed
    def __init__(
        self,
        weight: Scalar = 1.0,
        modes: Sequence[int] | None = None,
        mode_weights: ModeWeights = None,
        *,
        isotropic: bool = True,
    ):
        super().__init__(weight, modes, mode_weights)
        self.isotropic = isotropic

    def _gradient(self, layout: Layout) -> Gradient | None:
        pairs = self._weighted_modes(layout, layout.smooth)
        scales = [(root(w) if isinstance(w, Tensor) else w**0.5) if self.isotropic else w for _, w in pairs]
        return Gradient([mode for mode, _ in pairs], scales) if pairs else None

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        gradient = self._gradient(layout_of(x, data))
        if gradient is None:
            return x.real.new_zeros(x.shape[0])
        y = gradient(x)
        lengths = root(squares(y).sum(1, keepdim=True)) if self.isotropic else y.abs()
        return total(aligned_with(self.weight_for(x), y) * lengths)

    def map_shape(self, x: Tensor) -> Sequence[int]:
        return x.shape

    def splits(self, data: Observation) -> list[Split]:
        gradient, weight = self._gradient(data.layout), self.weight_for(data.values)
        if gradient is None:
            return []
        return [Split(gradient, partial(_shrink, self.isotropic, weight), mean_weight(weight), homogeneous=True)]


def _shrink(isotropic: bool, weight: Scalar, y: Tensor, step: Scalar) -> Tensor:
    threshold = aligned_with(product(step, weight), y)
    return shrunk_groups(y, threshold, [1]) if isotropic else shrunk(y, threshold)
