"""Penalties on the distance from the observed entries, for the Lagrange form of a problem."""

from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.terms import needs_data, sample_values
from torchtc.functional.batch import Scalar, per_sample, total
from torchtc.functional.projections import soft_threshold
from torchtc.regularizers.base import Regularizer


class SquaredError(Regularizer):
    """``weight / 2 * sum((x - data)²)`` over the observed entries."""

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return sample_values(self.weight, x) / 2 * total(needs_data(self, data).misfit(x).square())

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        pull = self.threshold(step, x)
        return x - needs_data(self, data).misfit(x) * per_sample(pull / (1 + pull), x)

    def _slope(self, data: Observation) -> None:
        return None


class AbsoluteError(Regularizer):
    """``weight * sum(abs(x - data))`` over the observed entries."""

    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        return sample_values(self.weight, x) * total(needs_data(self, data).misfit(x).abs())

    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        return data.impose(x) + soft_threshold(data.misfit(x), self.threshold(step, x))
