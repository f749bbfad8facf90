"""Total variation: Σ sqrt(Σ_n w_n (∇_n x)²) if isotropic, Σ Σ_n w_n |∇_n x| if not."""

from collections.abc import Sequence

from torch import Tensor

from torchtc.core.layout import Layout
from torchtc.core.observation import Observation
from torchtc.core.terms import Split, layout_of, sample_values
from torchtc.functional.batch import Scalar, root, squares, total
from torchtc.functional.projections import group_threshold, soft_threshold
from torchtc.operators import Gradient
from torchtc.regularizers.base import Composite, ModeWeights


class TotalVariation(Composite):
    """Total variation by forward differences, equation (13) of Yokota and Hontani.

    Args:
        weight: The weight of the whole term.
        modes: The modes to take differences along; by default all, or in a model the ordered ones.
        mode_weights: w, one for each of ``modes``, or for each mode if ``modes`` is left out; 1 by default.
        isotropic: Take the Euclidean length of each gradient, instead of the sum of its absolute values.

    Example:
        >>> TotalVariation()(torch.tensor([[0.0, 2.0, 1.0]]))
        tensor([3.])
    """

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

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        gradient = self._gradient(layout_of(x, data))
        if gradient is None:
            return x.real.new_zeros(x.shape[0])
        y = gradient(x)
        return sample_values(self.weight, x) * total(root(squares(y).sum(1)) if self.isotropic else y.abs())

    def splits(self, data: Observation) -> list[Split]:
        gradient = self._gradient(data.layout)
        return (
            [] if gradient is None else [Split(gradient, self._shrink, sample_values(self.weight, data.values), True)]
        )

    def _shrink(self, y: Tensor, step: Scalar) -> Tensor:
        threshold = self.threshold(step, y)
        return group_threshold(y, threshold, [1]) if self.isotropic else soft_threshold(y, threshold)
