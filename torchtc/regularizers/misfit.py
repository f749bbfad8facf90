"""Penalties on the distance from the observed entries, for the Lagrange form of a problem."""

from torch import Tensor

from torchtc.core.observation import Observation
from torchtc.core.terms import needs_data
from torchtc.functional.batch import Scalar, per_sample, squares, total
from torchtc.functional.projections import shrunk
from torchtc.regularizers.base import Regularizer
from torchtc.signatures import in_working_dtype, term_value


def _confidence(data: Observation) -> Scalar:
    return 1.0 if data.confidence is None else data.confidence


class SquaredError(Regularizer):
    """``weight / 2 * sum(confidence * abs(x - data)²)`` over the observed entries."""

    misfit_power = 2

    def quadratic_weights(self, data: Observation) -> Tensor:
        """The weight of each entry's squared misfit, for an operator's own ``data_step``."""
        return (data.weight if data.confidence is None else data.confidence) * per_sample(
            self.weight_for(data.values), data.weight
        )

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        return self.weight_for(x) / 2 * total(squares(data.departure(x)) * _confidence(data))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        pull = per_sample(self.threshold(step, x), x.real) * _confidence(data)
        return x - data.departure(x) * (pull / (1 + pull))

    def _slope(self, data: Observation) -> None:
        return None


class AbsoluteError(Regularizer):
    """``weight * sum(confidence * abs(x - data))`` over the observed entries."""

    misfit_power = 1

    @term_value
    def forward(self, x: Tensor, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        return self.weight_for(x) * total(data.departure(x).abs() * _confidence(data))

    @in_working_dtype
    def prox(self, x: Tensor, step: Scalar = 1.0, data: Observation | None = None) -> Tensor:
        data = needs_data(self, data)
        misfit = data.departure(x)
        return x - (misfit - shrunk(misfit, per_sample(self.threshold(step, x), x.real) * _confidence(data)))
