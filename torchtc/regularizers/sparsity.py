"""Norms that favour few non-zero entries, or few non-zero fibres."""

from collections.abc import Sequence

from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.weights import aligned_with
from torchtc.functional.batch import Scalar, root, squares, total
from torchtc.functional.projections import shrunk, shrunk_groups
from torchtc.functional.unfolding import dimension
from torchtc.regularizers.base import Regularizer
from torchtc.signatures import in_working_dtype, term_value, typed


class L1(Regularizer):
    """``sum(weight * abs(x))``. The weight may be a map."""

    def map_shape(self, x: Tensor) -> Sequence[int]:
        return x.shape

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return total(aligned_with(self.weight_for(x), x) * x.abs())

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return shrunk(x, self.threshold(step, x))


class L21(Regularizer):
    """The sum of ``weight`` times the Euclidean length of each fibre along ``mode``.

    The weight may be a map with one value for each fibre, and so of length 1 along ``mode``.
    """

    @typed
    def __init__(self, weight: Scalar = 1.0, mode: int = 0):
        super().__init__(weight)
        self.mode = mode

    def map_shape(self, x: Tensor) -> Sequence[int]:
        return [1 if dim == dimension(self.mode, x.ndim) else size for dim, size in enumerate(x.shape)]

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        lengths = root(squares(x).sum(dimension(self.mode, x.ndim), keepdim=True))
        return total(aligned_with(self.weight_for(x), x) * lengths)

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return shrunk_groups(x, self.threshold(step, x), [dimension(self.mode, x.ndim)])
