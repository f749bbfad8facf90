"""Norms that favour few non-zero entries, or few non-zero fibres."""

from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.terms import sample_values
from torchtc.functional.batch import Scalar, root, total
from torchtc.functional.projections import group_threshold, soft_threshold
from torchtc.functional.unfolding import dimension
from torchtc.regularizers.base import Regularizer


class L1(Regularizer):
    """``weight * sum(abs(x))``."""

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return sample_values(self.weight, x) * total(x.abs())

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return soft_threshold(x, self.threshold(step, x))


class L21(Regularizer):
    """``weight`` times the sum of the Euclidean lengths of the fibres along ``mode``."""

    def __init__(self, weight: Scalar = 1.0, mode: int = 0):
        super().__init__(weight)
        self.mode = mode

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return sample_values(self.weight, x) * total(root((x * x).sum(dimension(self.mode, x.ndim))))

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        return group_threshold(x, self.threshold(step, x), [dimension(self.mode, x.ndim)])
